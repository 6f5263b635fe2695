# 300,000 e-mails move to utf8mb4, in one statement. It is instant in development, where the table is empty.
# No query may wait longer than a second.
version: 1
snapshot: { path: ../snapshot.sql }
migrations: { path: unsafe.sql }
budget: { block: 1s }
