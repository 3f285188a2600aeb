#include "estimators/run/block_stepper.hpp"

#include <algorithm>
#include <limits>

#include "estimators/run/block_group.hpp"
#include "estimators/run/partition.hpp"
#include "filter/gate.hpp"
#include "filter/task.hpp"

namespace kalbound {
namespace {

// A short step would wait for its output's memory, so this asks for the page after it.
KALBOUND_INLINE double* row_to_write(double* rows, Index step, Index size) {
  double* row = rows + step * size;
  prefetch(row, 4096);
  prefetch(row, 4096 + 64);
  return row;
}

template <int Size>
class SizedStepper final : public BlockStepper {
 public:
  SizedStepper(const Options& options, const Course& course, Partition partition)
      : course_(course),
        model_(course.model.model()),
        set_(model_.constraints.hard),
        method_(options.method),
        lanes_hold_bounds_(set_.rows().rows() == 0 && method_.inverse_weight.rows() == 0 &&
                           !Projector::tries_hinted_rows(set_)),
        gate_(options.gate),
        partition_(std::move(partition)),
        groups_((partition_.blocks + kWidth - 1) / kWidth),
        pairs_(groups_.size()) {
    lay_out_states();
    lay_out_sensors();
    reached_.reset(options);
    for (Gaussian& estimate : estimates_) estimate.reset(set_.dimension(), false);
  }

  bool load(const Snapshot& snapshot) override {
    const Gaussian& estimate = snapshot.carried;
    if (!partition_.separates(estimate.P)) return false;
    for (std::size_t g = 0; g < groups_.size(); ++g) {
      for (Side& side : groups_[g].sides) side.follows = false;
      for (const Pair pair : pairs_[g])
        groups_[g].sides[side_].P[pair.in_lanes] = estimate.P.data()[pair.in_matrix];
    }
    scatter(estimate.x, side_, carried());
    estimates_[side_].assign(estimate);
    hint() = snapshot.solution;
    active_ = hint().inequalities();
    // A Filter is quicker at P if large blocks leave the lanes mostly empty. Two steps show whether
    // P has settled.
    constexpr int kBreakEven = Size < 4 ? 0 : (Size == 4 ? 4 : 12);  // states in a group
    const bool is_wasteful = set_.dimension() <= kBreakEven * static_cast<int>(groups_.size());
    renewals_left_ = is_wasteful ? 2 : std::numeric_limits<Index>::max();
    return true;
  }

  void advance(Index& step, Index end) override {
    if (groups_.size() == 1 && groups_[0].sensors.size() == 1) return advance_with<true>(step, end);
    advance_with<false>(step, end);
  }

  const Snapshot& reached() override {
    reached_.carried.assign(estimates_[side_]);
    gather(side_, carried(), reached_.carried.x.data());
    update_hint();
    return reached_;
  }

 private:
  using Group = BlockGroup<Size>;
  using Side = typename Group::Side;
  using Column = typename Group::Column;
  using Mean = Column Side::*;
  static constexpr int kWidth = Group::kWidth;

  // Where a state is, or an entry of z, or one of P.
  struct Slot {
    Group* group;
    int at;
  };
  struct Reading {
    const typename Group::Sensor* sensor;
    int lane;
  };
  struct Pair {
    int in_lanes, in_matrix;
  };

  void lay_out_states() {
    const int n = set_.dimension();
    for (int i = 0; i < n; ++i) {
      const auto [block, position] = partition_.states[i];
      Group& group = groups_[block / kWidth];
      const int at = position * kWidth + block % kWidth;
      slots_.push_back({&group, at});
      group.lower[at] = set_.lower()[i];
      group.upper[at] = set_.upper()[i];
    }
    for (int i = 0; i < n; ++i) {
      const auto [block, position] = partition_.states[i];
      for (int j = 0; j < n; ++j) {
        if (partition_.states[j].block != block) continue;
        const int at = position * Size * kWidth + slots_[j].at;
        slots_[i].group->F[at] = model_.F.matrix()(i, j);
        slots_[i].group->Q[at] = model_.Q.matrix()(i, j);
        pairs_[block / kWidth].push_back({at, i * padded(n) + j});
      }
    }
  }

  void lay_out_sensors() {
    const Measurements& measurements = course_.measurements;
    typename Group::Sensor absent;
    absent.r.fill(1);
    absent.sources.fill(measurements.data);
    for (const auto [block, position] : partition_.entries) {
      auto& sensors = groups_[block / kWidth].sensors;
      if (static_cast<int>(sensors.size()) == position) sensors.push_back(absent);
    }
    for (int i = 0; i < measurements.size; ++i) {
      const auto [block, position] = partition_.entries[i];
      auto& sensor = groups_[block / kWidth].sensors[position];
      const int lane = block % kWidth;
      const Row h = model_.H.row(i);
      for (int e = 0; e < h.count; ++e) sensor.h[slots_[h.columns[e]].at] = h.weight(h.columns[e]);
      sensor.r[lane] = model_.R.matrix()(i, i);
      sensor.sources[lane] += i * measurements.entry_stride;
      readings_.push_back({&sensor, lane});
    }
  }

  template <bool IsSingle>
  void advance_with(Index& done, Index end) {
    const Outputs outputs = course_.outputs;
    const Index n = set_.dimension();
    const Index stride = course_.measurements.step_stride;
    const bool has_offset = model_.offset.size() > 0;
    const bool has_limits = !set_.is_whole_space();
    const bool needs_fit =
        !gate_.is_open() || outputs.nis != nullptr || outputs.log_likelihood != nullptr;
    const Mean from = carried();
    int side = side_;
    // Each step waits for the last one's mean, so a lone group's stays here, in registers.
    alignas(typename Group::Pk) Column mean;
    fetch(groups_[0], side, from, mean);
    for (Index step = done; step < end; done = ++step, side_ = side) {
      side = 1 - side;
      if (has_offset) load_offset(step);
      unsigned present = 0;
      bool is_routine = true;
      for_items<IsSingle>(groups_, [&](Group& group) KALBOUND_INLINE_LAMBDA {
        if (group.template read<IsSingle>(side, step * stride, present))
          is_routine &= renew_covariance(group, side);
        if constexpr (!IsSingle) fetch(group, 1 - side, from, mean);
        is_routine &= group.template advance_mean<IsSingle>(side, mean, has_offset);
      });
      if (!is_routine) return;
      if (needs_fit) {
        const Fit fit = fit_of(side);
        if (gate_.rejects(fit.nis, fit.count)) return;
        if (outputs.nis != nullptr) outputs.nis[step] = present != 0 ? fit.nis : kMissing;
        if (outputs.log_likelihood != nullptr) outputs.log_likelihood[step] = fit.log_likelihood();
      }
      Status status = kOk;
      if (has_limits) {
        const bool is_held = lanes_hold_bounds_ && hold_bounds<IsSingle>(side, mean);
        if (!is_held) status = project(side);
        if (IsSingle && !(is_held && from == &Side::held)) fetch(groups_[0], side, from, mean);
      }
      if (outputs.x != nullptr)
        gather(side, has_limits ? &Side::held : &Side::x, row_to_write(outputs.x, step, n));
      if (outputs.P != nullptr)
        copy_exactly(estimates_[side].P, row_to_write(outputs.P, step, n * n));
      if (outputs.status != nullptr)
        outputs.status[step] = present != 0 ? status : status | kNoMeasurement;
      if (outputs.active != nullptr) outputs.active[step] = active_;
    }
  }

  void load_offset(Index step) {
    const double* offset = course_.model.at(step).offset.data();
    for (const Slot slot : slots_) slot.group->offset[slot.at] = *offset++;
  }

  EIGEN_DONT_INLINE bool renew_covariance(Group& group, int side) {
    if (renewals_left_-- == 0 || !group.advance_covariance(side)) return false;
    double* P = estimates_[side].P.data();
    for (const Pair pair : pairs_[&group - groups_.data()])
      P[pair.in_matrix] = group.sides[side].P[pair.in_lanes];
    return true;
  }

  KALBOUND_INLINE Fit fit_of(int side) const {
    Fit fit;
    for (const auto [sensor, lane] : readings_) {
      const auto& gain = sensor->gains[side];
      const double residual = sensor->residual[lane];
      if ((gain.present >> lane & 1U) != 0)
        fit.add(residual * residual * gain.inverse[lane], gain.s[lane]);
    }
    return fit;
  }

  template <bool IsSingle>
  KALBOUND_INLINE bool hold_bounds(int side, Column& mean) {
    bool is_held = true;
    int active = 0;
    for_items<IsSingle>(groups_, [&](Group& group) KALBOUND_INLINE_LAMBDA {
      if constexpr (!IsSingle) fetch(group, side, &Side::x, mean);
      is_held &= group.hold_bounds(side, mean, active);
    });
    if (is_held) active_ = active;
    return is_held;
  }

  EIGEN_DONT_INLINE Status project(int side) {
    Gaussian& estimate = estimates_[side];
    gather(side, &Side::x, estimate.x.data());
    solution_.clear();
    if (!set_.contains(estimate.x.data())) {
      update_hint();
      projector_.project(set_, metric_of(method_.inverse_weight, estimate), estimate.x.data(),
                         solution_, &hint());
    }
    std::swap(solution_, hint());
    active_ = hint().inequalities();
    scatter(estimate.x, side, &Side::held);
    return hint().status;
  }

  // Where the lanes hold the bounds, the solver reads only how many rows its hint has.
  void update_hint() { hint().active.resize(active_, {kNoRow, {}, 0, false}); }
  Solution& hint() { return reached_.solution; }

  Mean carried() const {
    return set_.is_whole_space() || !method_.feedback ? &Side::x : &Side::held;
  }
  static KALBOUND_INLINE void fetch(const Group& group, int side, Mean mean, Column& to) {
    copy(Group::kShape, (group.sides[side].*mean).data(), to.data());
  }
  KALBOUND_INLINE void gather(int side, Mean mean, double* x) const {
    for (const Slot slot : slots_) *x++ = (slot.group->sides[side].*mean)[slot.at];
  }
  void scatter(const Vector& x, int side, Mean mean) {
    const double* from = x.data();
    for (const Slot slot : slots_) (slot.group->sides[side].*mean)[slot.at] = *from++;
  }

  Course course_;
  const Model& model_;
  const Polyhedron& set_;
  const Method& method_;
  bool lanes_hold_bounds_;
  Gate gate_;
  Partition partition_;
  std::vector<Group> groups_;
  std::vector<Slot> slots_;
  std::vector<Reading> readings_;
  std::vector<std::vector<Pair>> pairs_;  // of each group

  int side_ = 0;                       // of the last step
  std::array<Gaussian, 2> estimates_;  // what each side shows
  int active_ = 0;
  Index renewals_left_ = 0;
  Projector projector_;
  Solution solution_;
  Snapshot reached_;
};

}  // namespace

// Each struct is taken apart by name, so a new member does not compile until it is listed here.
bool BlockStepper::accepts(const Options& options, const Course& course) {
  // With any gate. The linearisation, its sigma points and its iterations matter only to f and h.
  const auto& [method, prediction, prediction_method, look_ahead, linearization, sigma_points,
               iterations, gate, square_root, space] = options;
  // The models ahead matter only to look-ahead, and the input gain to its noise.
  const auto& [F, f, offset, Q, input_noise, input_gain, H, h, R, Q_of_x, R_of_x, angles,
               constraints, ahead] = course.model.model();
  const bool is_linear = !f && !h && !Q_of_x && !R_of_x && input_noise.size() == 0 &&
                         angles.empty() && space.is_flat();
  const bool keeps_P = constraints.is_empty() ? method.kind != Method::Kind::kMovingHorizon
                                              : prediction == Options::Prediction::kFree &&
                                                    moves_mean_only(constraints, method);
  return is_linear && keeps_P && look_ahead == 0 && !square_root && R.is_diagonal() &&
         course.measurements.data != nullptr &&
         !course.model.extent_without(VaryingModel::bit(Part::kU)).varies();
}

std::unique_ptr<BlockStepper> BlockStepper::make(const Options& options, const Course& course,
                                                 const Matrix& P) {
  Partition partition(course.model.model(), P);
  const auto sized = [&](auto size) -> std::unique_ptr<BlockStepper> {
    return std::make_unique<SizedStepper<decltype(size)::value>>(options, course,
                                                                 std::move(partition));
  };
  if (partition.largest <= 2) return sized(std::integral_constant<int, 2>{});
  if (partition.largest <= 3) return sized(std::integral_constant<int, 3>{});
  if (partition.largest <= 4) return sized(std::integral_constant<int, 4>{});
  if (partition.largest <= kLargestBlock)
    return sized(std::integral_constant<int, kLargestBlock>{});
  return nullptr;
}

}  // namespace kalbound
