# Prometheus rules for mcring. Proxies belong together if they have the same `job`, `namespace`, `app`
# and fleet. Any of those may be absent. Give applications without a fleet an `app` label.
groups:
  - name: mcring
    rules:
      # These add each proxy's fleet to its figures.
      - record: instance:mcring_server_requests:rate5m
        expr: |
          rate(mcring_server_requests_total[5m]) * on (job, instance) group_left (fleet) mcring_fleet_info
            or on (job, instance) rate(mcring_server_requests_total[5m])
      - record: instance:mcring_hits:rate5m
        expr: |
          rate(mcring_hits_total[5m]) * on (job, instance) group_left (fleet) mcring_fleet_info
            or on (job, instance) rate(mcring_hits_total[5m])
      - record: instance:mcring_misses:rate5m
        expr: |
          rate(mcring_misses_total[5m]) * on (job, instance) group_left (fleet) mcring_fleet_info
            or on (job, instance) rate(mcring_misses_total[5m])
      - record: instance:mcring_ring_version:changes20m
        expr: |
          changes(mcring_ring_version[20m]) * on (job, instance) group_left (fleet) mcring_fleet_info
            or on (job, instance) changes(mcring_ring_version[20m])
      - record: instance:mcring_ring_fingerprint:last
        expr: |
          mcring_ring_fingerprint * on (job, instance) group_left (fleet) mcring_fleet_info
            or on (job, instance) mcring_ring_fingerprint
      - record: instance:mcring_migration_servers_remaining:last
        expr: |
          mcring_migration_servers_remaining * on (job, instance) group_left (fleet) mcring_fleet_info
            or on (job, instance) mcring_migration_servers_remaining
      - record: instance:mcring_migration_keys_moved:rate5m
        expr: |
          rate(mcring_migration_keys_moved_total[5m]) * on (job, instance) group_left (fleet) mcring_fleet_info
            or on (job, instance) rate(mcring_migration_keys_moved_total[5m])

      - record: server:mcring_requests:rate5m
        expr: sum by (job, namespace, app, fleet, pool, server) (instance:mcring_server_requests:rate5m)

      # 1 is exactly the load that the server's weight entitles it to. Quiet pools are left out.
      - record: server:mcring_load:ratio
        expr: |
          server:mcring_requests:rate5m
            / ignoring (server) group_left () (sum without (server) (server:mcring_requests:rate5m) > 10)
            / ignoring (fleet) group_left ()
              avg by (job, namespace, app, pool, server) (mcring_server_weight_ratio)

      - record: job:mcring_hits:ratio_rate5m
        expr: |
          sum by (job, namespace, app, fleet) (instance:mcring_hits:rate5m)
            / (sum by (job, namespace, app, fleet) (instance:mcring_hits:rate5m + instance:mcring_misses:rate5m) > 1)

      - alert: McringServerDown
        expr: count by (job, namespace, app, pool, server) (mcring_server_up == 0)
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
        expr: stddev without (server) (server:mcring_load:ratio) > 0.3
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The loads in pool {{ $labels.pool }} vary by over 30%"

      - alert: McringHitRateFellAfterRingChange
        expr: |
          job:mcring_hits:ratio_rate5m < 0.9 * (job:mcring_hits:ratio_rate5m offset 20m)
            and max by (job, namespace, app, fleet) (instance:mcring_ring_version:changes20m) > 0
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: The hit rate has fallen by over a tenth since the ring changed

      - alert: McringRingsDisagree
        expr: |
          count without (fingerprint) (
            count_values by (job, namespace, app, fleet, pool) ("fingerprint", instance:mcring_ring_fingerprint:last)
          ) > 1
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
          max by (job, namespace, app, fleet) (instance:mcring_migration_servers_remaining:last) > 0
            unless sum by (job, namespace, app, fleet) (instance:mcring_migration_keys_moved:rate5m{by="mover"}) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: A migration has moved nothing for 15 minutes; see migration_sources in /status

      - alert: McringCopiesMissing
        expr: max by (job, namespace, app, pool, server) (mcring_server_copies_complete) == 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.server }} has lacked copies for an hour; see copies in /status"

      - alert: McringFleetChangeHeldUp
        expr: max by (job, namespace, app) (mcring_fleet_changes_held_up) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: Proxies have had different server lists for 30 minutes; see held_up_by in /status

      - alert: McringFleetChangeTooSmall
        expr: max by (job, namespace, app) (mcring_fleet_changes_too_small) > 0
        labels: {severity: critical}
        annotations:
          summary: The new servers could hold less than half of the cache; roll the list back

      - alert: McringFleetRecordUnusable
        expr: mcring_fleet_records_unusable > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} serves only misses for a pool; see its log"
