# A search index on 100,000 tickets. It is instant in development, where the table is empty.
# No query may wait longer than half a second.
version: 1
snapshot: { path: ../snapshot.sql }
migrations: { path: unsafe.sql }
budget: { block: 500ms }
