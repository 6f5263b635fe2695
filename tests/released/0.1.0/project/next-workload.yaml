queries:
  - { name: call, sql: SELECT phone FROM customers LIMIT 1 }
