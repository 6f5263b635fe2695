# The nightly half of a pair; twin-pull-request.yml is the other. It may see production's data, and proposes a twin that
# holds none. Copy to .github/workflows/, and copy gates/nightly.yaml to your gates/. Replace OWNER and COMMIT with where
# this action is. The repository's settings must let Actions create pull requests.
name: Nightly twin

on:
  schedule:
    - cron: "17 3 * * *"
  workflow_dispatch:

permissions:
  contents: write
  pull-requests: write

concurrency:
  group: nightly-twin

jobs:
  rehearse:
    runs-on: ubuntu-latest
    timeout-minutes: 360
    steps:
      - uses: actions/checkout@v6
        with: { persist-credentials: false }

      # Add a step that downloads the backup into backups/, or give `snapshot.fetch` in the gate file.

      # Real rows decide what a twin leaves in doubt.
      - id: gate
        uses: OWNER/migration-gate@COMMIT
        with:
          gate-file: gates/nightly.yaml
          provider: docker

      # Add --keep-rows for each lookup table whose rows anyone may read.
      - id: twin
        name: Write the twin
        if: ${{ !cancelled() && steps.gate.outputs.binary }}
        env:
          GATE: ${{ steps.gate.outputs.binary }}
        run: |
          "$GATE" twin gates/nightly.yaml --provider docker --out db/production.twin
          echo written=true >>"$GITHUB_OUTPUT"

      # Whoever can read the repository can read this branch. If that is the public, read the first twin before this runs.
      - id: propose
        name: Propose it
        if: ${{ !cancelled() && steps.twin.outputs.written }}
        env:
          GH_TOKEN: ${{ github.token }}
        run: |
          git switch --force-create production-twin
          git add db/production.twin
          git diff --cached --quiet && exit
          git -c user.name='github-actions[bot]' -c user.email='github-actions[bot]@users.noreply.github.com' \
            commit --message 'Update the twin of production'
          gh auth setup-git
          git push --force origin production-twin
          [ -n "$(gh pr list --head production-twin --json number --jq '.[].number')" ] ||
            gh pr create --head production-twin --fill
