sandbox: { provider: external, create: exit 1, destroy: "true" }
migrations: blocking
