-- expect: offline revenue read 2
UPDATE pace SET seconds = 60;
REFRESH MATERIALIZED VIEW revenue;
