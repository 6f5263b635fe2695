SELECT SUM(part) INTO _definition FROM (
    SELECT CRC32(CONCAT_WS(' ', table_collation, create_options, table_comment)) AS part
    FROM information_schema.tables WHERE table_schema = {schema} AND table_name = _table
    UNION ALL SELECT CRC32(CONCAT_WS(' ', ordinal_position, column_name, column_type, collation_name, is_nullable,
        CRC32(column_default), extra, CRC32(generation_expression), column_comment))
    FROM information_schema.columns WHERE table_schema = {schema} AND table_name = _table
    UNION ALL SELECT CRC32(CONCAT_WS(' ', index_name, index_type, non_unique, seq_in_index, column_name, sub_part))
    FROM information_schema.statistics WHERE table_schema = {schema} AND table_name = _table
    UNION ALL SELECT CRC32(CONCAT_WS(' ', partition_name, subpartition_name, partition_description))
    FROM information_schema.partitions WHERE table_schema = {schema} AND table_name = _table
    UNION ALL SELECT COUNT(*) FROM information_schema.table_constraints
    WHERE table_schema = {schema} AND table_name = _table AND constraint_type = 'CHECK'
) AS parts
