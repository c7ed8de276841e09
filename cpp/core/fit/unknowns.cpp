#include "core/fit/unknowns.hpp"

#include <cmath>

#include "core/base/loops.hpp"

namespace diffphase {

template <class T>
Unknowns<T>::Unknowns(std::vector<Block<T>> blocks) : blocks_(std::move(blocks)) {
  require(!blocks_.empty() && blocks_.size() <= kMostBlocks, "a fit has 1 to 12 blocks");
  for (const Block<T>& block : blocks_) {
    require(block.prior != nullptr, "a block needs a prior");
    offsets_.push_back(offsets_.back() + block.copies * block.prior->size());
  }
}

template <class T>
template <class Visit>
void Unknowns<T>::for_copies(size_t block, const Visit& visit) const {
  const Prior<T>& prior = *blocks_[block].prior;
  for (size_t at = offsets_[block]; at < offsets_[block + 1]; at += prior.size()) visit(prior, at);
}

template <class T>
Strengths Unknowns<T>::first_strengths() const {
  Strengths strengths{};
  for (size_t block = 0; block < blocks_.size(); ++block) {
    strengths[block].weight = blocks_[block].weight;
  }
  return strengths;
}

template <class T>
double Unknowns<T>::add_penalties(const T* x, const Strengths& strengths, T* out) const {
  double total = 0;
  for (size_t block = 0; block < blocks_.size(); ++block) {
    const Strength& strength = strengths[block];
    if (strength.weight == 0) continue;
    for_copies(block, [&](const Prior<T>& prior, size_t at) {
      total += strength.weight * prior.add_penalty(x + at, strength, out + at);
    });
  }
  return total;
}

template <class T>
double Unknowns<T>::roughness(const T* x, size_t block, Strength strength) const {
  strength.weight = 0;
  double total = 0;
  for_copies(block, [&](const Prior<T>& prior, size_t at) {
    total += prior.add_penalty(x + at, strength, nullptr);
  });
  return total;
}

template <class T>
void Unknowns<T>::precondition(const T* in, T* out, const Strengths& strengths,
                               size_t threads) const {
  for (size_t block = 0; block < blocks_.size(); ++block) {
    for_copies(block, [&](const Prior<T>& prior, size_t at) {
      prior.precondition(in + at, out + at, strengths[block], threads);
    });
  }
}

template <class T>
double Unknowns<T>::safe_length(const T* step, size_t threads) const {
  double length = 1;
  for (size_t block = 0; block < blocks_.size(); ++block) {
    for_copies(block, [&](const Prior<T>& prior, size_t at) {
      const double norm = std::sqrt(dot(step + at, step + at, prior.size(), threads));
      if (length * norm > prior.reach()) length = prior.reach() / norm;
    });
  }
  return length;
}

template class Unknowns<float>;
template class Unknowns<double>;

}  // namespace diffphase
