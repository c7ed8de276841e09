// What a fit knows about one block of unknowns beyond the data: a quadratic penalty x.Qx, and a
// preconditioner that divides by the data's and the penalty's curvature together.
#pragma once

#include "core/base/buffer.hpp"

namespace diffphase {

struct Strength {
  double weight = 0;   // of the penalty
  bool steps = false;  // whether the domain's islands may step against each other for nothing
};

template <class T>
class Prior {
 public:
  virtual ~Prior() = default;

  [[nodiscard]] virtual size_t size() const = 0;
  // The norm of the longest step that is no mere guess.
  [[nodiscard]] virtual double reach() const = 0;
  // out += weight Q x; returns x.Qx. With no weight, `out` may be null.
  virtual double add_penalty(const T* x, const Strength& strength, T* out) const = 0;
  // `out` may be `in`.
  virtual void precondition(const T* in, T* out, const Strength& strength,
                            size_t threads) const = 0;
  // How many of the unknowns the data decide, rather than the penalty.
  [[nodiscard]] virtual double resolved(double weight, size_t threads) const = 0;
};

// Unknowns that are each near zero by themselves, such as an instrument's few parameters.
template <class T>
class Ridge final : public Prior<T> {
 public:
  // The diagonals of J'WJ and of Q.
  Ridge(const T* sensitivity, const T* stiffness, size_t size, double reach);

  [[nodiscard]] size_t size() const override { return stiffness_.size(); }
  [[nodiscard]] double reach() const override { return reach_; }
  double add_penalty(const T* x, const Strength& strength, T* out) const override;
  void precondition(const T* in, T* out, const Strength& strength, size_t threads) const override;
  [[nodiscard]] double resolved(double weight, size_t threads) const override;

 private:
  Buffer<T> sensitivity_, stiffness_;
  double reach_;
};

}  // namespace diffphase
