# Include this in .gitlab-ci.yml, and copy gates/ci.yaml and gates/nightly.yaml to your gates/. Build docker/Dockerfile,
# and push it as the image below. The runner must be privileged and share /certs/client with its services.
#
# The database's image comes from Docker Hub. To take it from elsewhere, set these CI/CD variables:
#   DATABASE_IMAGE      such as $CI_REGISTRY_IMAGE/postgres:17, or $CI_DEPENDENCY_PROXY_GROUP_IMAGE_PREFIX/postgres:17
#   DOCKER_AUTH_CONFIG  the logins for a registry that is not GitLab's, as Docker's config.json holds them

# The daemon in the service has no logins, so the gate gets the job's own in Docker's config.json, away from the
# artifacts. Where the runner has mounted such a file, that one is used.
.migration-gate-login:
  script:
    - &migration-gate-login |
      login() { [ -z "$1" ] || printf '"%s":{"auth":"%s"},' "$1" "$(printf '%s:%s' "$2" "$3" | base64 | tr -d '\n')"; }
      if [ ! -e "${DOCKER_CONFIG:-$HOME/.docker}/config.json" ]; then
        DOCKER_CONFIG=$(mktemp -d)
        export DOCKER_CONFIG
        logins=$(
          login "$CI_REGISTRY" "$CI_REGISTRY_USER" "$CI_REGISTRY_PASSWORD"
          login "$CI_DEPENDENCY_PROXY_SERVER" "$CI_DEPENDENCY_PROXY_USER" "$CI_DEPENDENCY_PROXY_PASSWORD"
        )
        printf '{"auths":{%s}}\n' "${logins%,}" >"$DOCKER_CONFIG/config.json"
      fi

.migration-gate:
  stage: test
  image:
    name: $CI_REGISTRY_IMAGE/migration-gate:latest
    entrypoint: [""]
  services:
    - name: docker:28-dind
      alias: docker
      # For a mirror of Docker Hub:
      # command: [--registry-mirror, "https://mirror.example.com"]
      # So that the runner waits for the port that the daemon listens on.
      variables: { HEALTHCHECK_TCP_PORT: "2376" }
  variables:
    DOCKER_HOST: tcp://docker:2376
    DOCKER_TLS_CERTDIR: /certs
    DOCKER_TLS_VERIFY: "1"
    DOCKER_CERT_PATH: /certs/client
  # Add a before_script that downloads the backup into backups/, or give `snapshot.fetch` in the gate files.
  # Exit 3 is no verdict. A failed gate is never tried again.
  retry: { max: 1, exit_codes: 3 }
  artifacts:
    when: always
    access: developer
    paths: [gate-reports/]
    reports:
      junit: gate-reports/junit.xml

migrations:
  extends: .migration-gate
  interruptible: true
  timeout: 2h
  rules:
    - if: $CI_PIPELINE_SOURCE == "merge_request_event"
      changes: [db/migrations/**/*, gates/ci.yaml]
  script:
    - *migration-gate-login
    - migration-gate run gates/ci.yaml --provider docker ${DATABASE_IMAGE:+--image "$DATABASE_IMAGE"} --no-cache

nightly-migrations:
  extends: .migration-gate
  timeout: 6h
  rules:
    - if: $CI_PIPELINE_SOURCE == "schedule"
  # Only the reports are cached. The gate's own cache holds production's data.
  cache:
    key: migration-gate-history
    paths: [gate-reports/history/]
    when: always
  script:
    - *migration-gate-login
    - >-
      migration-gate run gates/nightly.yaml --provider docker ${DATABASE_IMAGE:+--image "$DATABASE_IMAGE"}
      --junit gate-reports/junit.xml
