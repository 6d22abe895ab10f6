#include "platform/vfs.hpp"

namespace jtx::detail::sqlite {

const char* file_vfs() noexcept {
    return "unix";
}

Opening opening_of(const std::string& name) {
    return {name};
}

}  // namespace jtx::detail::sqlite
