groups:
  - name: gdpruler
    rules:
      - alert: GdprulerOperatorDown
        expr: absent(gdpruler_operator_current == 1)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: Policy changes do not reach enforcers, and restarted pods get no keys.
      - alert: GdprulerOperatorHasNoStandby
        expr: absent(gdpruler_operator_leading == 0) and on () gdpruler_operator_leading == 1
        for: 30m
        labels: {severity: info}
        annotations:
          summary: One replica of the operator runs, so restarted pods wait for their keys whenever it is away.
      - alert: GdprulerStoreNotReady
        expr: gdpruler_store_condition{type="Ready"} == 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: A store is not ready. Run kubectl gdpruler status.
      - alert: GdprulerStoreDegraded
        expr: gdpruler_store_condition{type="Degraded"} == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: A store has lost data, or something will stop it. Run kubectl gdpruler status.
      - alert: GdprulerKeysNotSaved
        expr: gdpruler_store_condition{type="KeysSaved"} == 0
        for: 1d
        labels: {severity: info}
        annotations:
          summary: Nobody has said that a store's present keys are saved. Its backups open only with them.
      - alert: GdprulerResourcesStalled
        expr: gdpruler_store_stalled_resources > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Resources of a store are invalid, and not in force as written.
      - alert: GdprulerLogInconsistent
        expr: gdpruler_store_condition{type="LogConsistent"} == 0
        labels: {severity: critical}
        annotations:
          summary: An audit log was changed, rolled back or forked.
      - alert: GdprulerDataRestored
        expr: gdpruler_store_condition{type="Restored"} == 1
        labels: {severity: warning}
        annotations:
          summary: An enforcer started on older data than it last wrote.
      - alert: GdprulerKeyRefused
        # A series begins with its first refusal, which is no increase.
        expr: increase(gdpruler_operator_refusals_total[10m]) > 0 or (gdpruler_operator_refusals_total unless gdpruler_operator_refusals_total offset 10m)
        labels: {severity: warning}
        annotations:
          summary: A pod asked for a store's keys and was refused.
      - alert: GdprulerSignInsFailing
        expr: rate(gdpruler_denied_requests_total{reason="credentials"}[5m]) > 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: A client keeps failing to sign in. Its token may have expired, or its Secret changed.
      - alert: GdprulerEngineUnavailable
        expr: gdpruler_engine_available == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: An enforcer's engine is away, or has become a read-only replica.
      - alert: GdprulerAuditVolumeFilling
        expr: gdpruler_warning{reason="AuditVolumeFilling"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: An audit volume is half full. Set or mend audit.archive, or raise audit.size.
      - alert: GdprulerAuditVolumeFullSoon
        expr: predict_linear(gdpruler_audit_bytes[1h], 6 * 3600) > gdpruler_audit_room_bytes and gdpruler_audit_bytes > 0.3 * gdpruler_audit_room_bytes
        for: 15m
        labels: {severity: critical}
        annotations:
          summary: At this rate an audit volume is full within six hours, and monitored requests are then refused.
      - alert: GdprulerAuditVolumeFull
        expr: gdpruler_warning{reason="AuditVolumeFull"} == 1 or gdpruler_audit_writable == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: An audit volume is full or cannot be written, so monitored requests are refused.
      - alert: GdprulerArchiveFailing
        expr: gdpruler_warning{reason="ArchiveFailing"} == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Closed segments of an audit log do not reach its archive.
      - alert: GdprulerMemoryFilling
        expr: gdpruler_warning{reason="MemoryFilling"} == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: An enforcer or its Redis has used most of its memory. Raise the limit, or add shards.
      - alert: GdprulerMemoryFull
        expr: gdpruler_warning{reason="MemoryFull"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: A store is full, and refuses new data with OOM.
      - alert: GdprulerBackupFailing
        expr: gdpruler_warning{reason="BackupFailing"} == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: A backup keeps failing. The store's condition Degraded has the cause.
      - alert: GdprulerLedgerNotCopied
        expr: gdpruler_warning{reason="LedgerNotCopied"} == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Erasures and consent changes do not reach the backups, so a restore would undo them.
      - alert: GdprulerPurgeFailing
        expr: gdpruler_warning{reason="PurgeFailing"} == 1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Erased bytes are still in the files of an engine, or of one of its replicas.
