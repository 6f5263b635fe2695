# The same change through a shadow table: triggers keep it in step, batches fill it, and one RENAME swaps it in.
version: 1
snapshot: { path: ../snapshot.sql }
migrations: { path: safe.sql }
budget: { block: 1s }
