# Copy to .github/workflows/, and copy gates/nightly.yaml to your gates/. Replace OWNER and COMMIT with where this
# action is.
name: Nightly migration rehearsal

on:
  schedule:
    - cron: "17 3 * * *"
  workflow_dispatch:

permissions:
  contents: read

concurrency:
  group: nightly-migrations

jobs:
  rehearse:
    # Times compare from night to night only on the same hardware, so prefer a runner of your own.
    runs-on: ubuntu-latest
    timeout-minutes: 360
    steps:
      - uses: actions/checkout@v6
        with: { persist-credentials: false }

      # Add a step that downloads the backup into backups/, or give `snapshot.fetch` in the gate file.

      # Only the reports are cached. The gate's own cache holds production's data.
      - uses: actions/cache/restore@v5
        with:
          path: gate-reports/history
          key: migration-gate-history-${{ github.run_id }}-${{ github.run_attempt }}
          restore-keys: migration-gate-history-

      - id: gate
        uses: OWNER/migration-gate@COMMIT
        with:
          gate-file: gates/nightly.yaml
          provider: docker

      - if: ${{ !cancelled() && steps.gate.outputs.reports }}
        uses: actions/cache/save@v5
        with:
          path: gate-reports/history
          key: migration-gate-history-${{ github.run_id }}-${{ github.run_attempt }}

      - name: Keep the reports
        if: ${{ !cancelled() && steps.gate.outputs.reports }}
        uses: actions/upload-artifact@v6
        with:
          name: migration-gate
          path: ${{ steps.gate.outputs.reports }}
