#!/bin/sh
# Adds to a file, by default the .env beside this script, each secret that the
# deployments need and that it lacks.
set -eu
file=${1:-$(dirname "$0")/.env}
umask 077
touch "$file"
[ -z "$(tail -c 1 "$file")" ] || echo >>"$file" # an editor may have left the last line open
for name in ADMIN_TOKEN CHECKOUT_TOKEN WORKER_TOKEN METRICS_TOKEN \
	SLUICE_PASSWORD CHECKOUT_PASSWORD WORKER_PASSWORD ROUTE_PASSWORD REDIS_PASSWORD; do
	# A letter comes first, or nats-server would try to read a number.
	grep -q "^$name=" "$file" || echo "$name=s$(od -An -N24 -tx1 /dev/urandom | tr -d ' \n')" >>"$file"
done
