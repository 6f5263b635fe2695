# The same e-mails move to utf8mb4 and get a full-text index, in one statement.
version: 1
snapshot: { path: ../snapshot.sql }
migrations: { path: unsafe.sql }
budget: { block: 1s }
