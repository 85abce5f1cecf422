# docker compose -f conf/compose.yaml up --build
# Then point clients at 127.0.0.1:11211, and a browser at http://127.0.0.1:9150/.
services:
  mcring:
    build: ..
    read_only: true
    cap_drop: [ALL]
    environment:
      MCRING_SERVERS: cache-a:11211,cache-b:11211,cache-c:11211
      MCRING_FLEET: main
      MCRING_ADMIN_LISTEN: 0.0.0.0:9150
    ports:
      - 127.0.0.1:11211:11211
      - 127.0.0.1:9150:9150
    stop_grace_period: 15s
    depends_on: [cache-a, cache-b, cache-c]
  cache-a:
    image: memcached:1.6
  cache-b:
    image: memcached:1.6
  cache-c:
    image: memcached:1.6
