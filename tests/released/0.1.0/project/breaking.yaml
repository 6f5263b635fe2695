snapshot: snapshot.sql
sandbox: { provider: local, engine: postgres }
migrations:
  command: psql "$LINK" -v ON_ERROR_STOP=1 -f breaking/1_rename.sql
  env: { LINK: "host={host} port={port} dbname={database}" }
budget: { sla: 99.9% }
workload: { current: workload.yaml }
