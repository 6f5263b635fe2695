SELECT SUM(part){into} FROM (
    SELECT CRC32(CONCAT_WS(' ', table_type, engine, create_options LIKE '%partitioned%')) AS part
    FROM information_schema.tables WHERE table_schema = {schema} AND table_name = {table}
    UNION ALL SELECT DISTINCT CRC32(CONCAT_WS(' ', partition_method, subpartition_method))
    FROM information_schema.partitions WHERE table_schema = {schema} AND table_name = {table}
    UNION ALL SELECT CRC32(CONCAT_WS(' ', column_name, data_type, character_maximum_length, numeric_precision,
        numeric_scale, datetime_precision, column_type LIKE '%unsigned%', is_nullable,
        LENGTH(generation_expression) > 0, extra LIKE '%auto_increment%', extra LIKE '%on update%',
        IF(column_key = 'PRI', REPLACE(collation_name, 'mb3', ''), NULL){copied}))
    FROM information_schema.columns WHERE table_schema = {schema} AND table_name = {table}{columns}
    UNION ALL SELECT CRC32(CONCAT_WS(' ', index_name, non_unique, seq_in_index, column_name, sub_part))
    FROM information_schema.statistics WHERE table_schema = {schema} AND table_name = {table} AND {keys}
    UNION ALL SELECT CRC32(CONCAT_WS(' ', trigger_name, action_timing, event_manipulation,
        RANK() OVER (PARTITION BY action_timing, event_manipulation ORDER BY action_order),
        CRC32(CONVERT(REGEXP_REPLACE(REGEXP_REPLACE(CONVERT(action_statement USING utf8mb4),
            {quoted_or_comment},
            {quoted}), '[[:space:]]', '') USING utf8mb4))))
    FROM information_schema.triggers WHERE event_object_schema = {schema} AND event_object_table = {table}
        AND {is_theirs}
    UNION ALL SELECT CRC32(CONCAT_WS(' ', table_name, constraint_name, column_name, referenced_column_name))
    FROM information_schema.key_column_usage
    WHERE referenced_table_name IS NOT NULL AND LOCATE('__gate_', table_name) = 0
        AND ({schema}, {table}) IN ((table_schema, table_name), (referenced_table_schema, referenced_table_name))
    UNION ALL SELECT CRC32(CONCAT_WS(' ', constraint_name, referenced_table_name,
        REPLACE(CONCAT(update_rule, delete_rule), 'NO ACTION', 'RESTRICT')))
    FROM information_schema.referential_constraints WHERE LOCATE('__gate_', table_name) = 0
        AND ({schema}, {table}) IN ((constraint_schema, table_name), (unique_constraint_schema, referenced_table_name))
) AS parts
