// Lends out a spare T, for its memory. It is taken and returned with the GIL held, so each user
// has its own.
#pragma once

#include <memory>
#include <utility>

namespace kalbound::python {

// T::tidy() is called on its return, and says whether it is worth keeping.
template <class T>
class Loan {
 public:
  Loan() : item_(spare_ != nullptr ? std::exchange(spare_, nullptr) : new T()) {}
  Loan(const Loan&) = delete;
  Loan& operator=(const Loan&) = delete;
  ~Loan() {
    if (item_->tidy() && spare_ == nullptr) spare_ = item_.release();
  }
  T* operator->() const { return item_.get(); }
  T& operator*() const { return *item_; }

 private:
  inline static T* spare_ = nullptr;  // never freed: a daemon thread may outlive the statics
  std::unique_ptr<T> item_;
};

}  // namespace kalbound::python
