// Points, boxes and distances in the plane of a map.
#pragma once

#include <algorithm>
#include <cmath>

#include "kalbound/detail/storage.hpp"

namespace kalbound::plane {

struct Point {
  double x = 0, y = 0;
};

inline Point operator+(Point a, Point b) { return {a.x + b.x, a.y + b.y}; }
inline Point operator-(Point a, Point b) { return {a.x - b.x, a.y - b.y}; }
inline Point operator-(Point a) { return {-a.x, -a.y}; }
inline Point operator*(double factor, Point a) { return {factor * a.x, factor * a.y}; }
inline bool operator==(Point a, Point b) { return a.x == b.x && a.y == b.y; }
inline double dot(Point a, Point b) { return a.x * b.x + a.y * b.y; }
// Positive if b points to the left of a.
inline double cross(Point a, Point b) { return a.x * b.y - a.y * b.x; }
inline Point left_of(Point a) { return {-a.y, a.x}; }
inline double length(Point a) { return std::hypot(a.x, a.y); }

struct Box {
  Point centre, half;

  static Box between(Point low, Point high) {
    // The centre is rounded, and the box must still hold both corners.
    const Point centre = 0.5 * (low + high);
    return {centre,
            {std::max(high.x - centre.x, centre.x - low.x),
             std::max(high.y - centre.y, centre.y - low.y)}};
  }
  // How far it reaches from its centre along a direction, times the length of that.
  double reach(Point direction) const {
    return std::abs(direction.x) * half.x + std::abs(direction.y) * half.y;
  }
  bool meets(const Box& other) const {
    return std::abs(centre.x - other.centre.x) <= half.x + other.half.x &&
           std::abs(centre.y - other.centre.y) <= half.y + other.half.y;
  }
};

// The cost of a move v is v'S^-1 v. By default S = I.
class Gauge {
 public:
  Gauge() = default;
  // S must be positive definite.
  Gauge(double xx, double xy, double yy) : first_(1 / std::sqrt(xx)), inverse_yy_(1 / yy) {
    const double slope = xy / xx;
    second_ = 1 / std::sqrt(yy - slope * xy) * Point{-slope, 1};
  }

  Point whiten(Point v) const { return {first_ * v.x, dot(second_, v)}; }
  // S^-1 v.
  Point solve(Point v) const {
    const Point white = whiten(v);
    return Point{first_ * white.x, 0} + white.y * second_;
  }
  // No more than the cost from p to any point of the box.
  double bound(const Box& box, Point p) const {
    const Point offset = box.centre - p;
    const double first = first_ * std::max(std::abs(offset.x) - box.half.x, 0.0);
    const double second = std::max(std::abs(dot(second_, offset)) - box.reach(second_), 0.0);
    const double y = std::max(std::abs(offset.y) - box.half.y, 0.0);
    return std::max(first * first + second * second, y * y * inverse_yy_);
  }

 private:
  double first_ = 1;  // these two are the rows of the inverse of S's Cholesky factor
  Point second_{0, 1};
  double inverse_yy_ = 1;
};

}  // namespace kalbound::plane
