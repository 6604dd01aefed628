site_name: gdpruler
site_dir: build/manual
strict: true
theme: {name: readthedocs, highlightjs: false}
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}
nav:
  - index.md
  - Tutorial: tutorial/first-store.md
  - How-to guides:
      - how-to/install.md
      - how-to/connect.md
      - how-to/import.md
      - how-to/move-a-store.md
      - how-to/sessions.md
      - how-to/queues.md
      - how-to/answer-requests.md
      - how-to/single-sign-on.md
      - how-to/audit-log.md
      - how-to/gitops.md
      - how-to/shards.md
      - how-to/external-redis.md
      - how-to/backup.md
      - how-to/copy-files.md
      - how-to/rotate-keys.md
      - how-to/confidential-nodes.md
      - how-to/owner-custody.md
      - how-to/upgrade.md
      - how-to/troubleshoot.md
  - Reference:
      - reference/glossary.md
      - reference/resources.md
      - reference/manifests.md
      - reference/decisions.md
      - reference/rules.md
      - reference/values.md
      - reference/rights.md
      - reference/commands.md
      - reference/messages.md
      - reference/queries.md
      - reference/times.md
      - reference/command-line.md
      - reference/scan.md
      - reference/http-api.md
      - reference/python-client.md
      - reference/chart.md
      - reference/metrics.md
      - reference/limits.md
      - reference/attestation.md
      - reference/formats.md
  - Explanation:
      - explanation/ownership.md
      - explanation/threat-model.md
      - explanation/sharding.md
      - explanation/failure-modes.md
      - explanation/performance.md
      - explanation/architecture.md
