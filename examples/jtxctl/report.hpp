#pragma once

#include <iosfwd>
#include <string_view>

#include <jtx/records.hpp>
#include <jtx/recovery.hpp>

namespace jtxctl {

bool is_empty(const jtx::RecoveryReport& report);

/// A row for each branch, with its reason and what to do about it underneath.
void print_table(std::ostream& out, const jtx::RecoveryReport& report);
/// One object with the four lists of the report.
void print_json(std::ostream& out, const jtx::RecoveryReport& report);
void print_json_identity(std::ostream& out, std::string_view resource, jtx::Identity identity);
void print_json_error(std::ostream& out, std::string_view message);

}  // namespace jtxctl
