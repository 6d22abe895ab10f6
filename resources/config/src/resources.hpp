#pragma once

#include <functional>
#include <string>

#include <jtx/manager.hpp>

#include "fields.hpp"

namespace jtx::detail::config {

/// Adds one resource to a manager, under that name.
using Addition = std::function<void(JtxTransactionManager&, const std::string& name)>;

/// Reads a resource's type and options.
Addition read_resource(Fields& fields);

}  // namespace jtx::detail::config
