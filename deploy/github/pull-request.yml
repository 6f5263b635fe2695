# Copy to .github/workflows/, and copy gates/ci.yaml to your gates/. Replace OWNER and COMMIT with where this action is.
name: Migrations

on:
  pull_request:
    paths: [db/migrations/**, gates/ci.yaml]

permissions:
  contents: read
  actions: read # for the SARIF upload, in a private repository
  security-events: write
  pull-requests: write

concurrency:
  group: migrations-${{ github.ref }}
  cancel-in-progress: true

jobs:
  rehearse:
    # A pull request runs its own code beside production's data, so a fork's is not rehearsed.
    if: github.event.pull_request.head.repo.full_name == github.repository
    runs-on: ubuntu-latest
    timeout-minutes: 120
    steps:
      - uses: actions/checkout@v6
        with: { persist-credentials: false }

      # Add a step that downloads the backup into backups/, or give `snapshot.fetch` in the gate file.

      - id: gate
        uses: OWNER/migration-gate@COMMIT
        with:
          gate-file: gates/ci.yaml
          # The runner has database servers installed, and a migration can run programs on its server's machine.
          provider: docker

      - name: Keep the reports
        if: ${{ !cancelled() && steps.gate.outputs.reports }}
        uses: actions/upload-artifact@v6
        with:
          name: migration-gate
          path: ${{ steps.gate.outputs.reports }}

      - id: comment
        name: Comment on the pull request
        if: ${{ !cancelled() && steps.gate.outputs.reports }}
        continue-on-error: true
        env:
          GH_TOKEN: ${{ github.token }}
          NUMBER: ${{ github.event.pull_request.number }}
          REPORTS: ${{ steps.gate.outputs.reports }}
          # Every workflow comments as the same account, so this one's comment is told by its first line.
          # Give each job that comments a marker of its own.
          MARKER: <!-- migration-gate -->
        run: |
          issues=$GITHUB_API_URL/repos/$GITHUB_REPOSITORY/issues
          body=$RUNNER_TEMP/migration-gate-comment.md
          { printf '%s\n\n' "$MARKER"; cat "$REPORTS/gate.md"; } >"$body"
          ids=$(gh api --paginate "$issues/$NUMBER/comments" \
            --jq '.[] | select(.user.login == "github-actions[bot]" and (.body | startswith(env.MARKER))) | .id')
          if [ -n "$ids" ]; then
            gh api --silent --method PATCH "$issues/comments/$(tail -n 1 <<<"$ids")" --field "body=@$body"
          else
            gh api --silent --method POST "$issues/$NUMBER/comments" --field "body=@$body"
          fi

      - name: Show the findings in code scanning
        if: ${{ !cancelled() && steps.gate.outputs.reports }}
        # Not every private repository has code scanning.
        continue-on-error: true
        uses: github/codeql-action/upload-sarif@v4
        with:
          sarif_file: ${{ steps.gate.outputs.reports }}/gate.sarif
          category: migration-gate
