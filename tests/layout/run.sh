#!/usr/bin/env bash
# Checks the layout of the libraries' source, which docs/source-tour.md describes.
# Usage: tests/layout/run.sh [BUILD], where BUILD was made with CMAKE_UNITY_BUILD=OFF. Without one it
# builds the preset "layout".
set -euo pipefail
cd "$(dirname "$0")/../.."
source cmake/setup.sh

objects=${1:-build/layout}
if (($# == 0)); then
    install_packages "${test_packages[@]}"
    build layout
fi

status=0
complain() {
    if [[ -n $2 ]]; then
        printf '%s\n%s\n' "$1" "$2"
        status=1
    fi
}

# Each of these prints "FOLDER FOLDER # why" for every use of one of a library's folders by another.
uses_by_include() {
    local file header found
    grep -rEo '^#include "[^"]+"' "$1/src" | while IFS='"' read -r file header _; do
        file=${file%%:*}
        for found in "$(dirname "$file")/$header" "$1/src/$header"; do
            if [[ -f $found ]]; then
                found=$(realpath --relative-to=. "$found")
                echo "$(dirname "$file") $(dirname "$found") # $file includes $header"
                break
            fi
        done
    done
}
uses_by_call() {
    local file
    find "$1/src" -name '*.cpp' | while read -r file; do
        # The files for other systems, and for a build without TLS, are not built.
        [[ $file =~ /platform/(windows|plain)_ ]] && continue
        [[ $file == */no_tls.cpp ]] && continue
        nm "$objects/$1"/CMakeFiles/jtx_*.dir/"${file#"$1"/}.o" | sed "s|^|$file |"
    done | awk '
        function folder(path) { sub("/[^/]*$", "", path); return path }
        $(NF - 1) ~ /^[TDBR]$/ { defined[$NF] = $1 }
        $(NF - 1) == "U" { used[$1 " " $NF] }
        END {
            for (use in used) {
                split(use, part, " ")
                if (part[2] in defined)
                    print folder(part[1]), folder(defined[part[2]]), "#", part[1], "calls", part[2]
            }
        }'
}

# From the top down. The resources have no fixed order, but must have no loop either.
core_order=(api operation request commit recovery state sql base)
for library in jtx resources/*; do
    [[ -d $library/src ]] || continue
    uses=$( (uses_by_include "$library" && uses_by_call "$library") | awk '$1 != $2')
    if [[ $library == jtx ]]; then
        for ((upper = 1; upper < ${#core_order[@]}; ++upper)); do
            uses+=$'\n'"jtx/src/${core_order[upper - 1]} jtx/src/${core_order[upper]} # the order"
        done
    fi
    if ! loop=$(cut -d ' ' -f 1,2 <<<"$uses" | tsort 2>&1 >/dev/null); then
        complain "The folders of $library depend on each other in a loop:" "$(
            awk -v loop="$loop"$'\n' 'index(loop, $1 "\n") && index(loop, $2 "\n") && !seen[$1, $2]++' \
                <<<"$uses" | c++filt)"
    fi
done

complain "Only a folder named platform may include the system's headers:" "$(
    grep -rnE '^#\s*include <[^>]*\.h>' jtx resources --include='*pp' | grep -v /platform/ |
        grep -vE '<(sqlite3\.h|SQLiteCpp/|hiredis/|libpq-fe\.h|openssl/)' || true)"
complain "windows.h defines min and max as macros, so a public header must write (max)(...):" "$(
    grep -rnE '\b(min|max)\(' jtx/include resources/*/include | grep -v '//' || true)"
complain "No library may use the private files of another:" "$(
    grep -rnE '^#include "(\.\./\.\./|src/|[a-z]+/src/)' jtx resources --include='*pp' || true
    grep -nE '\.\./' jtx/CMakeLists.txt resources/*/CMakeLists.txt || true)"
exit "$status"
