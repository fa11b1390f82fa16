#!/bin/sh
# Backs up a running queue on an external NATS, with the nats command line,
# which NATS_URL, NATS_USER and NATS_PASSWORD point at the server.
#
# A snapshot leaves out the frames that are cleaned away while it is taken, and
# also the copies that replaced them. So it counts only if none were.
set -eu
[ $# = 2 ] || { echo "usage: $0 QUEUE NEW_DIRECTORY" >&2; exit 2; }
stream="${SLUICE_NAMESPACE:-sluice}+$1" target=${2%/}
[ ! -e "$target" ] || { echo "$target exists already" >&2; exit 1; }
work=$(mktemp -d "$target.XXXXXX")
trap 'rm -rf "$work"' EXIT

first_frame() {
	nats stream info "$stream" --json | grep '"first_seq"'
}

for try in 1 2 3 4 5; do
	before=$(first_frame)
	nats backup stream "$stream" "$work/$try" --no-consumers --no-progress >/dev/null
	after=$(first_frame)
	if [ "$before" = "$after" ]; then
		mv "$work/$try" "$target"
		exit
	fi
	rm -r "${work:?}/$try"
done
echo "$stream was cleaned during each of five tries: pause the queue and try again" >&2
exit 1
