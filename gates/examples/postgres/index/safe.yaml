# The same index, built CONCURRENTLY. It takes far longer than the budget, but nobody waits.
version: 1
snapshot: { path: ../snapshot.sql }
migrations: { path: safe.sql }
budget: { block: 500ms }
