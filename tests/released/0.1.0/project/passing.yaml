version: 1
snapshot:
  path: snap*.sql
  database: shop
  max_age: 36h
sandbox:
  provider: local
  engine: postgres
  pull: never
  settings: { work_mem: 8MB }
  keep: false
  cache: true
  cache_max_size: 50GB
  cache_max_age: 7d
migrations:
  path: migrations
  tool: flyway
  to: "2"
  table: history
  schema: public
  settings: { group: false }
  placeholders: { column: "${NEW_COLUMN:-phone}" }
budget:
  block: 30s
  tables: { orders: 20s, "cust*": 1m 30s }
  total: 5m
  runtime: 10m
  kill: true
workload:
  current: [workload.yaml]
  next: next-workload.yaml
  track_writes: { table: orders, column: note }
checks:
  - name: every email is kept
    before: SELECT id, email FROM customers
    after: SELECT id, email FROM customers
  - name: no revenue is lost
    before: SELECT sum(total) FROM orders
    assert: SELECT sum(total) >= :before FROM orders
compatibility:
  retired: [customers.fax]
accept:
  - { id: breaking, object: large_orders, reason: only a report reads it }
rollback: { enabled: true }
reports:
  html: out/report.html
  junit: out/junit.xml
  markdown: out/comment.md
  sarif: out/report.sarif
  metrics_file: out/gate.prom
  history: out/history
  labels: { database: shop }
  github: false
  show_values: false
