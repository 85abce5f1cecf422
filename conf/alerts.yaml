# Prometheus rules for mcring. They take the proxies of one `job` to be one fleet.
groups:
  - name: mcring
    rules:
      - record: server:mcring_requests:rate5m
        expr: sum by (job, pool, server) (rate(mcring_server_requests_total[5m]))

      # 1 is exactly the load that the server's weight entitles it to. Quiet pools are left out.
      - record: server:mcring_load:ratio
        expr: |
          server:mcring_requests:rate5m
            / on (job, pool) group_left () (sum by (job, pool) (server:mcring_requests:rate5m) > 10)
            / avg by (job, pool, server) (mcring_server_weight_ratio)

      - record: job:mcring_hits:ratio_rate5m
        expr: |
          sum by (job) (rate(mcring_hits_total[5m]))
            / (sum by (job) (rate(mcring_hits_total[5m]) + rate(mcring_misses_total[5m])) > 1)

      - alert: McringServerDown
        expr: count by (job, pool, server) (mcring_server_up == 0)
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.server }} is down for {{ $value }} of the proxies"

      - alert: McringServerOverloaded
        expr: server:mcring_load:ratio > 1.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.server }} has over 1.5 times its expected load; look for a hot key"

      - alert: McringPoolImbalanced
        expr: stddev by (job, pool) (server:mcring_load:ratio) > 0.3
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The loads in pool {{ $labels.pool }} vary by over 30%"

      - alert: McringHitRateFellAfterRingChange
        expr: |
          job:mcring_hits:ratio_rate5m < 0.9 * (job:mcring_hits:ratio_rate5m offset 20m)
            and on (job) max by (job) (changes(mcring_ring_version[20m])) > 0
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: The hit rate has fallen by over a tenth since the ring changed

      - alert: McringRingsDisagree
        expr: count by (job, pool) (count_values by (job, pool) ("fingerprint", mcring_ring_fingerprint)) > 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Proxies put the keys of pool {{ $labels.pool }} on different servers"

      - alert: McringReloadFailed
        expr: mcring_last_reload_successful == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} still runs its previous configuration; see its log"

      - alert: McringMigrationStalled
        expr: |
          max by (job) (mcring_migration_servers_remaining) > 0
            unless on (job) sum by (job) (rate(mcring_migration_keys_moved_total{by="mover"}[5m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: A migration has moved nothing for 15 minutes; see migration_sources in /status

      - alert: McringCopiesMissing
        expr: max by (job, pool, server) (mcring_server_copies_complete) == 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.server }} has lacked copies for an hour; see copies in /status"

      - alert: McringFleetChangeHeldUp
        expr: max by (job) (mcring_fleet_changes_held_up) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Proxies have had different server lists for 30 minutes; see held_up_by in /status

      - alert: McringFleetChangeTooSmall
        expr: max by (job) (mcring_fleet_changes_too_small) > 0
        labels: {severity: critical}
        annotations:
          summary: The new servers could hold less than half of the cache; roll the list back

      - alert: McringFleetRecordUnusable
        expr: mcring_fleet_records_unusable > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} serves only misses for a pool; see its log"
