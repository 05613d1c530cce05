# shellcheck shell=bash
# Plays a story with named psql connections, on the cluster that PGHOST names.

declare -A input output
if [[ -t 1 ]]; then bold=$'\e[1m' plain=$'\e[0m'; else bold='' plain=''; fi

connect() {
    local pipe=$PGHOST/${PGDATABASE:-}.$1 to from
    mkfifo "$pipe.in" "$pipe.out"
    PGAPPNAME=$1 psql -X --pset=footer=off <"$pipe.in" >"$pipe.out" 2>&1 &
    exec {to}>"$pipe.in" {from}<"$pipe.out"
    input[$1]=$to output[$1]=$from
}

tell() { printf '\n%s%s%s\n\n' "$bold" "$*" "$plain"; }

send() {
    echo "  $1> ${2//$'\n'/$'\n'         }"
    printf '%s\n\\echo finished\n' "$2" >&"${input[$1]}"
}

print_answer() {
    local line
    while IFS= read -r -t 60 -u "${output[$1]}" line; do
        [[ $line != finished ]] || return 0
        [[ -z $line ]] || echo "      $line"
    done
    echo "demo: $1 does not answer" >&2
    return 1
}

run() {
    send "$@"
    print_answer "$1"
}

run_until_blocked() {
    local deadline=$((SECONDS + 60))
    local waiting="SELECT count(*) FROM pg_stat_activity WHERE application_name = '$1' AND wait_event_type = 'Lock'"
    send "$@"
    until [[ $(psql -XAtc "$waiting") == 1 ]]; do
        ((SECONDS < deadline)) || { echo "demo: $1 is not blocked" >&2 && return 1; }
        sleep 0.02
    done
    echo "      ($1 waits)"
}

resume() {
    echo "  $1 goes on:"
    print_answer "$1"
}
