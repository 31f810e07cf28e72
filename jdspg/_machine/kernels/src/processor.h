// What depends on the processor: its vector instructions and its floating-point mode.
#pragma once

#include <cstdint>
#include <type_traits>

#ifdef __x86_64__
#include <immintrin.h>
#endif

namespace jdspg {

// `vectorized(work)` runs `work` with the widest instructions that this processor has. Everything
// that `work` calls is compiled into it, once for each instruction set. It may take their `Width`.
template <int Bytes>
struct Width {};

template <class Work>
auto with_baseline(Work& work) {
  if constexpr (std::is_invocable_v<Work&>) {
    return work();
  } else {
    return work(Width<16>{});
  }
}

#ifdef __x86_64__

// These call `work` themselves, as Clang's `flatten` reaches only through one call.
template <class Work>
[[gnu::target("avx512f,avx512vl,avx512dq,avx512bw,avx2,fma"), gnu::flatten]] auto with_avx512(
    Work work) {
  if constexpr (std::is_invocable_v<Work&>) {
    return work();
  } else {
    return work(Width<64>{});
  }
}

template <class Work>
[[gnu::target("avx2,fma"), gnu::flatten]] auto with_avx2(Work work) {
  if constexpr (std::is_invocable_v<Work&>) {
    return work();
  } else {
    return work(Width<32>{});
  }
}

enum class Instructions { baseline, avx2, avx512 };

// The widest available, or narrower ones that the environment asks for in JDSPG_INSTRUCTIONS.
Instructions choose_instructions();

template <class Work>
auto vectorized(Work work) {
  static const Instructions chosen = choose_instructions();
  if (chosen == Instructions::avx512) return with_avx512(work);
  return chosen == Instructions::avx2 ? with_avx2(work) : with_baseline(work);
}

#else

template <class Work>
auto vectorized(Work work) {
  return with_baseline(work);
}

#endif

// Those that `vectorized` uses.
const char* instructions_name();

// Tells the processor that this thread is waiting in a loop.
void relax();

// While it lives, this thread takes subnormal numbers as zero, as XLA's threads do. The inverse of
// a banded matrix is full of them, and each costs a hundred cycles.
class Subnormals {
 public:
  explicit Subnormals(bool flush);
  ~Subnormals();
  Subnormals(const Subnormals&) = delete;

 private:
  std::uint64_t saved_;
};

}  // namespace jdspg
