#include <climits>

#ifdef __APPLE__
#include <array>

#include <copyfile.h>
#include <sys/attr.h>
#include <sys/stat.h>
#include <unistd.h>

#include "disk/names.hpp"
#include "disk/paths.hpp"
#endif

#include "posix_calls.hpp"
#include "posix_extras.hpp"

namespace jtx::detail::files {

bool clone_file(int /*from*/, int /*to*/) noexcept {
    return false;
}

void start_writing(int /*descriptor*/) noexcept {}

int sync_bytes(int descriptor) noexcept {
    return sync_descriptor(descriptor);
}

bool syncs_names_with_files(const std::string& /*folder*/) {
    return false;
}

AccessList read_list(const std::string& /*path*/, ListKind /*kind*/) {
    return {};
}

void write_list(const std::string& /*path*/, ListKind /*kind*/, const AccessList& /*list*/) {}

#ifdef __APPLE__

// A name may have 255 characters, each of up to three bytes.
constexpr std::size_t longest_apple_name = std::size_t{3} * 255;

DiskTraits traits_of(const std::string& /*folder*/) {
    return {.longest_name = longest_apple_name, .longest_path = PATH_MAX - 1};
}

std::optional<std::string> ask_for_name(const std::string& path) {
    attrlist wanted{};
    wanted.bitmapcount = ATTR_BIT_MAP_COUNT;
    wanted.commonattr = ATTR_CMN_NAME;
    struct {
        std::uint32_t length;
        attrreference_t name;
        std::array<char, longest_apple_name + 3> room;
    } answer{};
    if (::getattrlist(path.c_str(), &wanted, &answer, sizeof answer - 1, FSOPT_NOFOLLOW) != 0) {
        return std::nullopt;
    }
    std::string name = reinterpret_cast<const char*>(&answer.name) + answer.name.attr_dataoffset;
    // The answer can be the name of another hard link, or that of a volume.
    struct stat status{};
    const bool is_sure =
        name == name_of(path) || (spelling_key(name) == spelling_key(name_of(path)) &&
                                  ::lstat(path.c_str(), &status) == 0 && status.st_nlink == 1);
    return is_sure ? std::optional(std::move(name)) : std::nullopt;
}

void copy_extended_attributes(const std::string& from, const std::string& to) {
    const auto copy = [&] {
        const int result = ::copyfile(from.c_str(), to.c_str(), nullptr,
                                      COPYFILE_ACL | COPYFILE_XATTR | COPYFILE_NOFOLLOW);
        return result != 0 && errno == ENOENT ? 0 : result;
    };
    permitted("set the extended attributes of", to, copy);
}

#else

DiskTraits traits_of(const std::string& /*folder*/) {
    return {.longest_path = PATH_MAX - 1};
}

std::optional<std::string> ask_for_name(const std::string& /*path*/) {
    return std::nullopt;
}

void copy_extended_attributes(const std::string& /*from*/, const std::string& /*to*/) {}

#endif

}  // namespace jtx::detail::files
