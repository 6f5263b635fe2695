snapshot: { path: snapshot.sql, production_rows: { orders: 50M } }
sandbox: { provider: local, engine: postgres }
migrations: blocking
budget: 2s
