# Shared by the run.sh scripts and .ci/run. Source it from the project's root.

# As Debian and Ubuntu name them.
quickstart_packages=(g++ cmake ninja-build libsqlitecpp-dev libsqlite3-dev libhiredis-dev
                     nlohmann-json3-dev)
test_packages=("${quickstart_packages[@]}" libpq-dev git libgtest-dev libgmock-dev libbenchmark-dev
               libcli11-dev libcpp-httplib-dev pkg-config redis-server postgresql pgbouncer
               libssl-dev openssl sqlite3 libasio-dev)

# Installs those of the named packages that are missing.
install_packages() {
    if ! command -v apt-get >/dev/null || ! command -v dpkg-query >/dev/null; then
        echo "This is not Debian or Ubuntu. If the build fails, install your system's" \
             "counterparts of: $*" >&2
        return
    fi
    local package missing=() as_root=()
    for package in "$@"; do
        if [[ $(dpkg-query -W -f='${db:Status-Status}' "$package" 2>/dev/null) != installed ]]; then
            missing+=("$package")
        fi
    done
    if ((${#missing[@]} == 0)); then
        return
    fi
    echo "Installing the missing packages: ${missing[*]}" >&2
    if ((EUID != 0)); then
        if ! command -v sudo >/dev/null; then
            echo "That takes root, and there is no sudo. As root, run:" \
                 "apt-get install ${missing[*]}" >&2
            exit 1
        fi
        as_root=(sudo)
    fi
    # One source that is out of reach must not stop the others.
    "${as_root[@]}" apt-get update -qq >&2 || true
    "${as_root[@]}" env DEBIAN_FRONTEND=noninteractive \
        apt-get install -y -qq --no-install-recommends "${missing[@]}" >&2
}

# build PRESET [TARGET...] builds in build/PRESET. It configures again on each run, so that a
# package installed meanwhile is found.
build() {
    local preset=$1
    shift
    cmake --preset "$preset" -Wno-dev | grep -e '^-- jtx' >&2
    cmake --build "build/$preset" --target "${@:-all}" >&2
}

# debian_sources PACKAGE/RELEASE... unpacks the upstream sources of Debian's packages in the current
# folder, from the mirror that apt already uses. It works with lists of its own, and leaves the
# system's as they are.
debian_sources() {
    local mirror package
    mirror=$(apt-get indextargets --format '$(REPO_URI)' 'Label: Debian' 'Identifier: Packages' |
                 sed -n 1p)
    mkdir -p lists/partial archives/partial parts
    for package in "$@"; do
        echo "deb-src [signed-by=/usr/share/keyrings/debian-archive-keyring.gpg]" \
             "${mirror:?apt has no Debian mirror} ${package#*/} main"
    done | sort -u >sources.list
    local apt=(apt-get -qq -o "Dir::Etc::SourceList=$PWD/sources.list"
               -o "Dir::Etc::SourceParts=$PWD/parts" -o "Dir::State::Lists=$PWD/lists"
               -o "Dir::Cache=$PWD")
    "${apt[@]}" update
    for package in "$@"; do
        "${apt[@]}" source --tar-only --download-only "$package"
        package=${package%/*}
        mkdir -p "$package"
        tar -xf "$package"_*.orig.tar.*[z2] -C "$package" --strip-components=1
    done
}
