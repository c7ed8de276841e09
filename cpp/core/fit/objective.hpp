// What the minimiser needs to know about the data.
#pragma once

namespace diffphase {

struct Cost {
  double misfit = 0;   // half the sum of squared residuals
  double penalty = 0;  // of any prior that is not quadratic, and so not a block's own
};

struct Scales {
  double samples = 0;   // pixels that count
  double signal = 0;    // the sum of squared residuals at the reference
  double rounding = 0;  // the same that rounding alone would leave
};

template <class T>
class Objective {
 public:
  virtual ~Objective() = default;

  // Writes the gradient of the cost's two parts together.
  virtual Cost evaluate(const T* x, T* gradient) = 0;
  [[nodiscard]] virtual Scales scales() const = 0;
  [[nodiscard]] virtual bool quadratic() const { return false; }
};

}  // namespace diffphase
