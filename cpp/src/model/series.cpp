#include "kalbound/series.hpp"

#include <stdexcept>
#include <string>
#include <utility>

namespace kalbound {

Series::Series(std::initializer_list<double> entries)
    : Series(copy_of(Eigen::Map<const Eigen::VectorXd>(entries.begin(),
                                                       static_cast<Index>(entries.size())))) {}

Series Series::copy_of(const MatrixRef& value) {
  auto values = std::make_shared<std::vector<double>>(value.size());
  const View view = View::of(value);
  view.copy_to(values->data());
  Series series(view.packed_at(values->data()));
  series.owner_ = std::move(values);
  return series;
}

Series Series::stack(const std::vector<Series>& values, bool is_per_track) {
  if (values.empty()) throw std::invalid_argument("a series needs at least one value");
  Series series = values.front();
  const bool has_steps = series.extent_.varies();
  const Index steps = has_steps ? series.extent_.steps : 1;
  const Index size = series.first_.size();
  const auto count = static_cast<Index>(values.size());
  for (const Series& value : values) {
    if (!value || !value.first_.has_shape_of(series.first_) || value.extent_.varies_by_track() ||
        value.extent_.steps != (is_per_track ? series.extent_.steps : Extent::kShared)) {
      throw std::invalid_argument(
          "the values of a series must have one shape, and the tracks come before the steps");
    }
  }
  auto entries = std::make_shared<std::vector<double>>(count * steps * size);
  for (Index i = 0; i < count * steps; ++i)
    values[i / steps].at({0, i % steps}).copy_to(entries->data() + i * size);
  series.first_ = series.first_.packed_at(entries->data());
  (is_per_track ? series.extent_.tracks : series.extent_.steps) = count;
  series.strides_ = is_per_track ? Place{steps * size, has_steps ? size : 0} : Place{0, size};
  series.owner_ = std::move(entries);
  return series;
}

void Series::throw_too_short(const char* name) const {
  const auto count = [](Index extent, const char* unit) {
    return extent == Extent::kShared ? "" : " " + std::to_string(extent) + unit;
  };
  throw std::invalid_argument(std::string(name) + " has values for only" +
                              count(extent_.tracks, " tracks") + count(extent_.steps, " steps"));
}

}  // namespace kalbound
