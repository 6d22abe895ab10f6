# Throwaway servers on loopback TCP, for programs that cannot start them. Source it from run.sh.

server_pids=()

# The first port from $1 on that no socket of this machine has.
unused_port() {
    local port=$1
    while grep -qs ":$(printf %04X "$port") " /proc/net/tcp /proc/net/tcp6; do
        ((++port))
    done
    echo "$port"
}

# await_line FILE TEXT waits until a server's log has the text.
await_line() {
    local tries
    for ((tries = 0; tries < 600; ++tries)); do
        if grep -qs "$2" "$1"; then
            return
        fi
        sleep 0.1
    done
    cat "$1" >&2
    return 1
}

# start_redis FOLDER PORT
start_redis() {
    redis-server --bind 127.0.0.1 --port "$2" --dir "$1" --save '' >"$1/redis-$2.log" &
    server_pids+=($!)
    await_line "$1/redis-$2.log" 'Ready to accept'
}

# start_postgres FOLDER PORT
start_postgres() {
    local programs as_owner=()
    programs=$(printf '%s\n' /usr/lib/postgresql/*/bin | sort -V | tail -n 1)
    mkdir "$1/postgres"
    if ((EUID == 0)); then
        chmod a+x "$1"
        chown postgres "$1/postgres"
        as_owner=(setpriv --reuid postgres --regid postgres --clear-groups)
    fi
    (cd / && "${as_owner[@]}" "$programs/initdb" -D "$1/postgres" -U postgres -A trust -N -E UTF8 \
         --no-locale >/dev/null)
    (cd / && exec "${as_owner[@]}" "$programs/postgres" -D "$1/postgres" -h 127.0.0.1 -p "$2" \
         -k '' -F) 2>"$1/postgres.log" &
    server_pids+=($!)
    await_line "$1/postgres.log" 'ready to accept'
}

# Starts what servers_test.cpp needs, in the folder $1.
start_servers() {
    local port
    port=$(unused_port $((20000 + RANDOM % 10000)))
    start_postgres "$1" "$port"
    export JTX_POSTGRES_URL=postgresql://postgres@127.0.0.1:$port/postgres
    port=$(unused_port "$port")
    start_redis "$1" "$port"
    export JTX_REDIS_URL=redis://127.0.0.1:$port
    port=$(unused_port "$port")
    start_redis "$1" "$port"
    kill -STOP "${server_pids[-1]}"
    export JTX_SILENT_URL=redis://127.0.0.1:$port
    JTX_CLOSED_URL=redis://127.0.0.1:$(unused_port "$port")
    export JTX_CLOSED_URL
}

stop_servers() {
    if ((${#server_pids[@]} > 0)); then
        kill -INT "${server_pids[@]}" || true
        kill -CONT "${server_pids[@]}" 2>/dev/null || true
        wait "${server_pids[@]}" || true
        server_pids=()
    fi
    unset JTX_REDIS_URL
}
