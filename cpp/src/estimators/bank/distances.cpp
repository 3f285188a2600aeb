// The NIS of every pair of a track and a detection. Here the detections go on the lanes.
#include <algorithm>
#include <array>
#include <cmath>
#include <stdexcept>
#include <string>

#include "estimators/bank/lane_factor.hpp"
#include "filter/stages.hpp"
#include "kalbound/detail/bank.hpp"
#include "linalg/kernels.hpp"
#include "model/chart.hpp"

namespace kalbound {
namespace {

// A pivot above this fraction of its terms has nine digits left.
constexpr double kKeptDigits = 1e-7;

// What a track expects of a detection.
class Expectation {
 public:
  Expectation(const Options& options, int m)
      : terms(m), stages_(options), chart_(options.space), origin_(m), no_noise_(m, m) {
    trial_.reset(options);
  }

  void compute(const Model& given, const Gaussian& estimate, bool with_noise) {
    const Model& model = charted(&given, estimate);
    const LinearPart sensor = stages_.innovate(model, estimate, origin_.data(), from_origin);
    transform_covariance(sensor.matrix.matrix(), estimate.P,
                         with_noise ? sensor.noise.matrix() : no_noise_, S);
    for (int i = 0; i < terms.size(); ++i) {
      terms[i] =
          uncorrelated_variance(AnySize{estimate.size()}, sensor.matrix.row(i), estimate.P.data());
    }
    angles = &model.angles;
  }

  // The NIS of a filter's own update, which is right where S has lost its digits.
  double by_update(const Model& given, const Gaussian& estimate, const double* z) {
    trial_.carried.assign(estimate);
    try {
      stages_.update(charted(&given, estimate), z, trial_.carried, trial_.observation, nullptr);
    } catch (const NumericalError&) {  // z contradicts what is known exactly
      trial_.carried.reset(estimate.size(), false);
      return kInfinity;
    }
    return trial_.nis();
  }

  Vector from_origin;  // the innovation of z = 0
  Vector terms;        // the size of what was summed to each variance in S
  Matrix S;
  const std::vector<int>* angles = nullptr;

 private:
  const Model& charted(const Model* given, const Gaussian& estimate) {
    if (chart_.space().is_flat()) return *given;
    return chart_.open(*given, estimate.state().data(), {false, true, 0});
  }

  Stages stages_;
  Chart chart_;
  Snapshot trial_;
  Vector origin_;
  Matrix no_noise_;
};

void put_in_lane(const Matrix& M, int lane, double* triangle) {
  for (int i = 0; i < M.rows(); ++i) {
    for (int j = 0; j <= i; ++j) triangle[AnyLanes::place(i, j * kLanes) + lane] = M(i, j);
  }
}

class Pairing {
 public:
  Pairing(const Options& options, VaryingModel& source, const Measurements& detections, Index count)
      : source_(source),
        detections_(detections),
        count_(count),
        vector_{detections.size},
        triangle_{detections.size * (detections.size + 1) / 2},
        expected_(options, detections.size),
        z_(blocks() * vector_.stride(), 0.0),
        offset_(vector_.stride(), 0.0),
        v_(offset_),
        terms_(offset_),
        S_(triangle_.stride(), 0.0),
        sum_(S_) {
    for (Index k = 0; k < count; ++k) {
      for (int i = 0; i < detections.size; ++i) {
        const double entry = detections.at(k, 0)[i * detections.entry_stride];
        if (std::isinf(entry))
          throw std::invalid_argument("Z must not hold infinity. NaN marks a missing entry");
        z_[k / kLanes * vector_.stride() + i * kLanes + k % kLanes] = entry;
      }
    }
    read_noise(options);
  }

  void write_row(Index row, const Gaussian& estimate, double* out) {
    if (!varies_by_pair_) expect(row, estimate);
    bool is_factored = false;  // for a block of detections that are whole
    unsigned doubtful = 0;
    for (Index block = 0; block < blocks(); ++block) {
      const Index first = block * kLanes;
      const auto lanes = static_cast<int>(std::min<Index>(kLanes, count_ - first));
      if (varies_by_pair_) expect_each(row, estimate, first, lanes);
      LanePack is_whole = !LanePack(0.0);
      LanePack has_any = 0.0;
      for (int i = 0; i < vector_.n; ++i) {
        const LanePack z = vector_.at(z_.data() + block * vector_.stride(), i);
        is_whole = is_whole & is_number(z);
        has_any = has_any | is_number(z);
        vector_.put(v_.data(), i, z + vector_.at(offset_.data(), i));
      }
      for (const int i : *expected_.angles) wrap_lanes(v_.data(), i);
      const bool is_alike = bits(is_whole) == kAllLanes && !varies_by_pair_ && R_.empty();
      if (!is_alike || !is_factored) doubtful = factorize(block);
      is_factored = is_alike;
      std::array<double, kLanes> distances{};
      select(has_any, squared_length(), kMissing).store(distances.data());
      std::copy_n(distances.begin(), lanes, out + first);
      for (int lane = 0; doubtful != 0 && lane < lanes; ++lane) {
        if ((doubtful >> lane & 1U) == 0) continue;
        const Index k = first + lane;
        out[k] =
            expected_.by_update(source_.at(row, k), estimate, detections_.read(k, 0, detection_));
      }
    }
  }

 private:
  Index blocks() const { return (count_ + kLanes - 1) / kLanes; }

  // Where R is all that differs by detection, and is the same for all tracks, it is read once.
  void read_noise(const Options& options) {
    constexpr Index kShared = Extent::kShared;
    const Extent of_R = source_.extent(Part::kR);
    const bool is_apart = !of_R.varies_by_track() && !source_.model().R_of_x &&
                          options.linearization != Options::Linearization::kUnscented;
    varies_by_pair_ =
        source_.extent(Part::kH).steps != kShared || (of_R.steps != kShared && !is_apart);
    if (varies_by_pair_ || of_R.steps == kShared) return;
    R_.assign(blocks() * triangle_.stride(), 0.0);
    for (Index k = 0; k < count_; ++k) {
      put_in_lane(source_.at(0, k).R.matrix(), static_cast<int>(k % kLanes),
                  R_.data() + k / kLanes * triangle_.stride());
    }
  }

  void expect(Index row, const Gaussian& estimate) {
    expected_.compute(source_.at(row, 0), estimate, R_.empty());
    for (int i = 0; i < vector_.n; ++i) {
      vector_.put(offset_.data(), i, expected_.from_origin[i]);
      vector_.put(terms_.data(), i, expected_.terms[i]);
      for (int j = 0; j <= i; ++j)
        AnyLanes::put(S_.data() + AnyLanes::place(i), j, expected_.S(i, j));
    }
  }

  void expect_each(Index row, const Gaussian& estimate, Index first, int lanes) {
    for (int lane = 0; lane < lanes; ++lane) {
      expected_.compute(source_.at(row, first + lane), estimate, true);
      for (int i = 0; i < vector_.n; ++i) {
        offset_[i * kLanes + lane] = expected_.from_origin[i];
        terms_[i * kLanes + lane] = expected_.terms[i];
      }
      put_in_lane(expected_.S, lane, S_.data());
    }
  }

  // Returns the bits of the lanes in which a pivot has mostly cancelled.
  unsigned factorize(Index block) {
    copy(triangle_, S_.data(), sum_.data());
    if (!R_.empty())
      add_scaled(triangle_, 1.0, R_.data() + block * triangle_.stride(), sum_.data());
    factor_.compute(vector_.n, sum_.data(), v_.data(), kKeptDigits);
    LanePack doubtful = 0.0;
    for (int i = 0; i < vector_.n; ++i) {
      const LanePack is_sound = vector_.at(terms_.data(), i) * kKeptDigits < factor_.pivot(i);
      doubtful = doubtful | unless(is_sound, is_number(vector_.at(v_.data(), i)));
    }
    return bits(doubtful);
  }

  LanePack squared_length() {
    factor_.solve(v_.data());
    LanePack total = 0.0;
    for (int i = 0; i < vector_.n; ++i) {
      const LanePack entry = vector_.at(v_.data(), i);
      total = madd(entry * factor_.inverse_pivot(i), entry, total);
    }
    return total;
  }

  VaryingModel& source_;
  const Measurements& detections_;
  Index count_;
  AnyLanes vector_, triangle_;
  Expectation expected_;
  bool varies_by_pair_ = false;
  Buffer z_, R_;  // of each block. R_ is empty if it is part of S_
  Buffer offset_, v_, terms_, S_, sum_;
  Vector detection_;
  LaneFactor factor_;
};

}  // namespace

void Bank::distances(VaryingModel& source, const std::vector<Index>& slots,
                     const Measurements& detections, Index count, double* out) const {
  Options once = options();
  once.iterations = 1;
  Pairing pairing(once, source, detections, count);
  Snapshot snapshot = pattern_;
  for (Index row = 0; row < static_cast<Index>(slots.size()); ++row) {
    tracks_.load(slots[row], snapshot);
    try {
      pairing.write_row(row, snapshot.estimate(), out + row * count);
    } catch (const std::invalid_argument& error) {
      if (row == 0 && !source.varies_by_track() && !source.model().R_of_x) throw;
      throw std::invalid_argument("id " + std::to_string(tracks_.ids()[slots[row]]) + ": " +
                                  error.what());
    }
  }
}

}  // namespace kalbound
