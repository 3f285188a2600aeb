// Numbers as they appear in error messages.
#pragma once

#include <array>
#include <cstdio>
#include <string>

namespace kalbound {

inline std::string to_text(double value) {
  std::array<char, 32> text{};
  const int length = std::snprintf(text.data(), text.size(), "%.9g", value);
  return {text.data(), static_cast<std::size_t>(length)};
}

}  // namespace kalbound
