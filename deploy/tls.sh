#!/usr/bin/env bash
# A Dask cluster on plain hosts, with TLS on every connection. Whoever holds the key can run code on it.
#
#   tls.sh keys DIR                          make a private authority and one key; copy DIR to every host
#   tls.sh scheduler DIR [HOST [PORT]]       start the scheduler (default: every interface, port 8786)
#   tls.sh worker DIR ADDRESS [OPTION...]    start one worker a core; options go to `dask worker`
#   tls.sh with DIR COMMAND...               run a command, such as `gridfas run`, with the key
set -euo pipefail

usage() { sed -n '2,7s/^# \?//p' "$0" >&2; exit 2; }
[ $# -ge 2 ] || usage
action=$1 keys=$2
shift 2

if [ "$action" = keys ]; then
    if [ -e "$keys/ca.pem" ] || [ -e "$keys/cluster.pem" ]; then
        echo "$keys already holds keys. Choose another folder." >&2
        exit 2
    fi
    umask 077
    scratch=$(mktemp -d)
    trap 'rm -rf "$scratch"' EXIT # with the authority's key gone, nothing else can be signed
    # OpenSSL chatters when it succeeds, so its words are shown only when it fails.
    quietly() { openssl "$@" 2>"$scratch/log" || { cat "$scratch/log" >&2; echo "No keys were made." >&2; exit 1; }; }
    new=(req -new -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes)
    quietly "${new[@]}" -x509 -days 825 -subj /CN=gridfas-authority -addext keyUsage=critical,keyCertSign \
        -keyout "$scratch/ca.key" -out "$scratch/ca.pem"
    quietly "${new[@]}" -subj /CN=gridfas-cluster -keyout "$scratch/key" -out "$scratch/request"
    printf '%s\n' basicConstraints=critical,CA:FALSE authorityKeyIdentifier=keyid >"$scratch/extensions"
    quietly x509 -req -in "$scratch/request" -days 825 -set_serial 2 -extfile "$scratch/extensions" \
        -CA "$scratch/ca.pem" -CAkey "$scratch/ca.key" -out "$scratch/cert"
    mkdir -p "$keys"
    cat "$scratch/key" "$scratch/cert" >"$keys/cluster.pem"
    cp "$scratch/ca.pem" "$keys/ca.pem"
    exit
fi

if [ ! -r "$keys/ca.pem" ] || [ ! -r "$keys/cluster.pem" ]; then
    echo "$keys holds no keys. Make them with: $0 keys $keys" >&2
    exit 2
fi
keys=$(cd "$keys" && pwd)
export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True
export DASK_DISTRIBUTED__COMM__TLS__CA_FILE=$keys/ca.pem
for role in SCHEDULER WORKER CLIENT; do
    export "DASK_DISTRIBUTED__COMM__TLS__${role}__CERT=$keys/cluster.pem"
done
export DASK_DISTRIBUTED__ADMIN__LOW_LEVEL_LOG_LENGTH=0 # or Dask's logs grow with every task
export DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED=False # it can hang or kill a worker on Python 3.11

# Dashboards have no password, so they stay on the loopback interface.
case $action in
scheduler)
    exec dask scheduler --protocol tls --host "${1:-0.0.0.0}" --port "${2:-8786}" \
        --dashboard-address 127.0.0.1:0 "${@:3}"
    ;;
worker)
    [ $# -ge 1 ] || usage
    # Dask's count heeds a container's quota. That of nproc does not, and it obeys OMP_NUM_THREADS.
    cores=$(python3 -c 'from dask.system import CPU_COUNT; print(CPU_COUNT)' 2>/dev/null ||
        env -u OMP_NUM_THREADS -u OMP_THREAD_LIMIT nproc)
    exec dask worker --protocol tls --nworkers "$cores" --nthreads 1 --memory-limit 0 \
        --dashboard-address 127.0.0.1:0 "$@"
    ;;
with) exec "$@" ;;
*) usage ;;
esac
