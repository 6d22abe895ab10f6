#pragma once

#include <filesystem>
#include <string_view>

#include <jtx/manager.hpp>

namespace jtx::detail::config {

/// `configure`, for a file whose bytes have been read.
void apply(JtxTransactionManager& manager, std::string_view bytes,
           const std::filesystem::path& file);

}  // namespace jtx::detail::config
