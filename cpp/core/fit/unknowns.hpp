// A fit's unknowns: named blocks, one after another in one vector, each with its prior.
#pragma once

#include <array>
#include <memory>
#include <string>

#include "core/fit/prior.hpp"

namespace diffphase {

template <class T>
struct Block {
  std::string name;
  std::shared_ptr<const Prior<T>> prior;
  size_t copies = 1;      // such as one phase for each frame; they share the prior and its weight
  double weight = 0;      // of the prior, to start from
  double max_weight = 0;  // the weight follows the noise up to this; zero keeps it fixed
};

inline constexpr size_t kMostBlocks = 12;
using Strengths = std::array<Strength, kMostBlocks>;

template <class T>
class Unknowns {
 public:
  explicit Unknowns(std::vector<Block<T>> blocks);

  [[nodiscard]] size_t size() const { return offsets_.back(); }
  [[nodiscard]] const std::vector<Block<T>>& blocks() const { return blocks_; }
  [[nodiscard]] Strengths first_strengths() const;

  // out += the gradient of half the weighted penalties; returns their whole sum.
  double add_penalties(const T* x, const Strengths& strengths, T* out) const;
  // One block's penalty without its weight.
  [[nodiscard]] double roughness(const T* x, size_t block, Strength strength) const;
  // `out` may be `in`.
  void precondition(const T* in, T* out, const Strengths& strengths, size_t threads) const;
  // The largest multiple of `step`, up to 1, that stays within each block's reach.
  [[nodiscard]] double safe_length(const T* step, size_t threads) const;

 private:
  template <class Visit>
  void for_copies(size_t block, const Visit& visit) const;

  std::vector<Block<T>> blocks_;
  std::vector<size_t> offsets_{0};
};

}  // namespace diffphase
