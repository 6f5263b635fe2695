name: migration-gate
description: Rehearses database migrations on a production snapshot, under load, and fails when they would block
branding: { icon: database, color: blue }

inputs:
  gate-file:
    description: The gate file. The other inputs override it
  snapshot:
    description: A dump, a backup folder, or a glob whose newest match is taken
  migrations:
    description: A folder of migrations, or one file
  command:
    description: Your own migrator, in place of a folder. It gets the clone as DATABASE_URL, and reaches other servers only by HTTPS or `migrations.network`
  budget:
    description: The longest that one query may wait, such as 30s
  provider:
    description: >-
      Where the clone runs: docker, local, external or auto. It is docker unless the gate file or the flags name
      another place
  baseline:
    description: An earlier JSON report, or a folder of them, to compare with
  flags:
    description: More flags of `migration-gate run`, one to a line, each with its value and without quotes
  reports:
    description: The folder for gate.json, gate.xml, gate.md, gate.sarif and gate.html
    default: migration-gate-reports
  working-directory:
    description: The folder that the other paths are relative to
    default: .
  binary:
    description: A migration-gate that is already installed. Without it, this action's release is downloaded, or else its source is built and cached

outputs:
  verdict:
    description: pass, fail or error; empty when the input was refused or the run was interrupted
    value: ${{ steps.result.outputs.verdict }}
  reports:
    description: The full path of the reports' folder
    value: ${{ steps.result.outputs.reports }}
  binary:
    description: The program that ran, for a later step such as `migration-gate twin`
    value: ${{ steps.run.outputs.binary }}

# Inputs reach the shell through `env` only, so that none is ever read as code.
runs:
  using: composite
  steps:
    - id: download
      if: inputs.binary == ''
      shell: bash
      env:
        # In a composite action, this names the action itself only under `env`.
        ACTION_REPOSITORY: ${{ github.action_repository }}
      run: exec "$GITHUB_ACTION_PATH/scripts/action" download

    - id: build
      if: steps.download.outputs.found == 'false'
      shell: bash
      run: exec "$GITHUB_ACTION_PATH/scripts/action" name-build

    - id: cache
      if: steps.download.outputs.found == 'false'
      uses: actions/cache/restore@v5
      with:
        key: ${{ steps.build.outputs.key }}
        path: ${{ steps.build.outputs.root }}

    - if: steps.download.outputs.found == 'false' && steps.cache.outputs.cache-hit != 'true'
      shell: bash
      run: exec "$GITHUB_ACTION_PATH/scripts/action" build

    # Saved here, since a cache that is saved at the end of the job is lost whenever the gate fails.
    - if: steps.download.outputs.found == 'false' && steps.cache.outputs.cache-hit != 'true'
      uses: actions/cache/save@v5
      with:
        key: ${{ steps.build.outputs.key }}
        path: ${{ steps.build.outputs.root }}

    - id: run
      shell: bash
      working-directory: ${{ inputs.working-directory }}
      env:
        INPUT_GATE_FILE: ${{ inputs.gate-file }}
        INPUT_SNAPSHOT: ${{ inputs.snapshot }}
        INPUT_MIGRATIONS: ${{ inputs.migrations }}
        INPUT_COMMAND: ${{ inputs.command }}
        INPUT_BUDGET: ${{ inputs.budget }}
        INPUT_PROVIDER: ${{ inputs.provider }}
        INPUT_BASELINE: ${{ inputs.baseline }}
        INPUT_FLAGS: ${{ inputs.flags }}
        INPUT_REPORTS: ${{ inputs.reports }}
        INPUT_BINARY: ${{ inputs.binary }}
      run: exec "$GITHUB_ACTION_PATH/scripts/action" run

    - id: result
      if: always() && steps.run.outcome != 'skipped'
      shell: bash
      working-directory: ${{ inputs.working-directory }}
      env:
        INPUT_REPORTS: ${{ inputs.reports }}
      run: exec "$GITHUB_ACTION_PATH/scripts/action" result
