# shellcheck shell=bash
# A private copy of PostgreSQL with the extension in it, and a throw-away cluster. Source this file.

project=$(cd "$(dirname "${BASH_SOURCE[0]}")/../.." && pwd)
PG_CONFIG=${PG_CONFIG:-pg_config}

die() {
    echo "${0##*/}: $*" >&2
    exit 2
}

# PostgreSQL refuses to run as root. The working directory changes because the checkout may be closed to that user.
as_server_user() (
    cd "$scratch" || exit
    if ((EUID == 0)); then
        HOME=$scratch exec setpriv --reuid=nobody --regid="$(id -g nobody)" --clear-groups "$@"
    fi
    exec "$@"
)

give_to_server_user() {
    if ((EUID == 0)); then
        chown -R nobody: "$@"
    fi
}

# Makes $scratch, which goes when the script ends, along with every server that runs in it.
make_scratch() {
    scratch=$(mktemp -d "${TMPDIR:-/tmp}/mssql_locks.XXXXXX")
    trap remove_scratch EXIT
    trap 'exit 129' HUP
    trap 'exit 130' INT
    trap 'exit 143' TERM
    give_to_server_user "$scratch"
}

remove_scratch() {
    local pid_file
    trap '' HUP INT TERM
    while read -r pid_file; do
        as_server_user pg_ctl stop --silent --mode=immediate --pgdata="${pid_file%/*}" 2>/dev/null || true
    done < <(find "$scratch" -name postmaster.pid)
    rm -rf "$scratch"
}

# PostgreSQL finds its files relative to its programs, so those are copied; links will do for the rest.
copy_postgres() {
    local bindir directory
    bindir=$("$PG_CONFIG" --bindir) || die "cannot run $PG_CONFIG; \"make deps\" installs PostgreSQL"
    [[ -x $bindir/postgres ]] || die "there is no server in $bindir; \"make deps\" installs one"
    install_root=$scratch/install
    libdir=$install_root$("$PG_CONFIG" --pkglibdir)
    sharedir=$install_root$("$PG_CONFIG" --sharedir)

    for directory in "$libdir" "$sharedir"; do
        mkdir -p "$directory"
        cp -Rsn "${directory#"$install_root"}/." "$directory"
    done
    rm -rf "$libdir"/mssql_locks.so "$sharedir"/extension/mssql_locks{.control,--*.sql} "${install_root:?}$bindir"
    mkdir -p "$install_root$bindir"
    cp -RL "$bindir/." "$install_root$bindir"
    chmod -R a+rX "$install_root"
    export PATH=$install_root$bindir:$PATH
}

# The build directory may still hold the scripts of other versions, so only the current one is taken from it.
install_built_extension() {
    local version scripts
    version=$(sed -n "s/^default_version = '\(.*\)'/\1/p" "$project/mssql_locks.control")
    scripts=("$project"/build/mssql_locks--*"$version".sql)
    [[ -f $project/mssql_locks.so && -f ${scripts[0]} ]] || die "the extension is not built; run make"
    [[ ! -d $project/sql/versions ]] || scripts+=("$project"/sql/versions/*.sql)
    install -m 755 "$project/mssql_locks.so" "$libdir"
    install -m 644 "$project/mssql_locks.control" "${scripts[@]}" "$sharedir/extension"
}

# Nothing in the caller's environment may lead a client to another server.
forget_other_servers() {
    unset PGHOST PGHOSTADDR PGPORT PGUSER PGDATABASE PGDATA PGSERVICE PGOPTIONS PGPASSWORD PGSSLMODE PGREQUIRESSL
    unset PGREQUIREPEER PGTARGETSESSIONATTRS PGCLUSTER
}

# Valgrind reports to the server's log, where check_for_crash finds it.
put_server_under_valgrind() {
    local server
    server=$(command -v postgres)
    install -m 644 "$project/test/valgrind.supp" "$scratch"
    mv "$server" "$server.real"
    install -m 755 /dev/stdin "$server" <<END
#!/bin/sh
exec valgrind --quiet --leak-check=no --num-callers=24 --error-markers=VALGRIND-ERROR,VALGRIND-END \\
    --suppressions="$scratch/valgrind.supp" "$server.real" "\$@"
END
}

# Arguments are settings, as name=value.
start_cluster() {
    local setting value
    forget_other_servers
    export PGHOST=$scratch PGPORT=5432 PGUSER=postgres PGDATABASE=postgres PGDATA=$scratch/data
    export SERVER_LOG=$scratch/server.log

    as_server_user initdb --no-sync --auth=trust --username=postgres --encoding=UTF8 --locale=C >/dev/null
    for setting in listen_addresses= "unix_socket_directories=$scratch" shared_preload_libraries=mssql_locks \
        fsync=off "$@"; do
        value=${setting#*=}
        echo "${setting%%=*} = '${value//\'/\'\'}'"
    done >>"$PGDATA/postgresql.conf"

    [[ -z ${MSSQL_LOCKS_VALGRIND:-} ]] || put_server_under_valgrind
    if ! as_server_user pg_ctl start --silent --wait --log="$SERVER_LOG" </dev/null; then
        tail -n 20 "$SERVER_LOG" >&2
        die "the server did not start"
    fi
}

# Fails, and shows that part of the log, if a log tells of a crashed server process.
check_for_crash() {
    local signs='(LOG: .*(was terminated by signal|terminating any other active server)|PANIC: |^TRAP: |VALGRIND-ERROR)'
    if grep -Eq "$signs" "$1"; then
        echo "${0##*/}: the server crashed:" >&2
        grep -E -m 1 -B 25 -A 10 "$signs" "$1" >&2
        return 1
    fi
}
