# Rehearses every pull request, a fork's too, on the twin that twin-nightly.yml keeps in the repository. It needs no
# secret. Copy to .github/workflows/, and copy gates/ci.yaml to your gates/. Replace OWNER and COMMIT with where this
# action is.
name: Migrations on the twin

on:
  pull_request:
    paths: [db/migrations/**, db/production.twin, gates/ci.yaml]

permissions:
  contents: read

concurrency:
  group: migrations-on-the-twin-${{ github.ref }}
  cancel-in-progress: true

jobs:
  rehearse:
    runs-on: ubuntu-latest
    timeout-minutes: 120
    steps:
      - uses: actions/checkout@v6
        with: { persist-credentials: false }

      # A fork's job may not comment, so the verdict is in the annotations and the step summary.
      - id: gate
        uses: OWNER/migration-gate@COMMIT
        with:
          gate-file: gates/ci.yaml
          snapshot: db/production.twin
          provider: docker
          # Add --scale 0.1 where the runner's disk is too small for production's size.
          flags: --snapshot-max-age 30d

      - name: Keep the reports
        if: ${{ !cancelled() && steps.gate.outputs.reports }}
        uses: actions/upload-artifact@v6
        with:
          name: migration-gate
          path: ${{ steps.gate.outputs.reports }}
