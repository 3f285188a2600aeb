// A queue whose entries keep their memory when they leave, for the next ones to use.
#pragma once

#include <algorithm>
#include <vector>

#include "kalbound/detail/storage.hpp"

namespace kalbound {

template <class T>
class Ring {
 public:
  Index size() const { return size_; }
  // An index from size() on gives a spare entry, if reserve() has made room for it.
  T& operator[](Index i) { return items_[place(i)]; }
  const T& operator[](Index i) const { return items_[place(i)]; }
  T& back() { return (*this)[size_ - 1]; }
  const T& back() const { return (*this)[size_ - 1]; }
  // Spare ones too, in no order.
  const std::vector<T>& all() const { return items_; }

  // References to the entries may go stale.
  void reserve(Index count) {
    if (count <= capacity_) return;
    std::rotate(items_.begin(), items_.begin() + first_, items_.end());
    first_ = 0;
    items_.resize(count);
    capacity_ = count;
  }
  // The entry that push_back() will add, as an earlier use has left it.
  T& spare() {
    reserve(size_ + 1);
    return (*this)[size_];
  }
  T& push_back() {
    T& added = spare();
    ++size_;
    return added;
  }
  void pop_front() {
    first_ = place(1);
    --size_;
  }
  void truncate(Index count) { size_ = count; }
  void clear() { size_ = 0; }

 private:
  Index place(Index i) const {
    return first_ + i < capacity_ ? first_ + i : first_ + i - capacity_;
  }

  std::vector<T> items_;
  Index first_ = 0, size_ = 0, capacity_ = 0;
};

}  // namespace kalbound
