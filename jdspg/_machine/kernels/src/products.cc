// Products of packed matrices, block by block.
#include "blocks.h"
#include "dense.h"
#include "kernels.h"
#include "lapack.h"
#include "sparse.h"
#include "vector.h"

namespace jdspg::kernels {

namespace {

// V = X V X.
template <class T>
void sandwich(View<T> X, View<T> V) {
  const Index n = V.rows;
  const Matrix<T> half(n, n);
  multiply_symmetric(V, X, half);
  parallel_ranges(n, strip_width<T>(n), 1.0 * n * n * n, [&](Index first, Index count) {
    lapack::gemm(1, X.some_rows(first, n - first), 'N', half.some_columns(first, count), 'N', 0,
                 V.part(first, first, n - first, count));
  });
}

// The inputs B and values of B diag(values) B', without the trailing values that are zero.
template <class T>
struct Spectrum {
  View<T> basis;
  Matrix<T> scaled;  // B diag(values)

  Spectrum(const Call& call, const Layout& layout, const Block& block) {
    const auto values = call.input<T>(3, layout.n).subspan(block.first, block.size());
    Index rank = block.size();
    while (rank > 1 && values[rank - 1] == 0) --rank;
    // The BLAS takes its operands as if to write them, but does not.
    basis =
        block.basis(call.inputs[2].values<T>(layout.n * layout.n), layout.n).some_columns(0, rank);
    scaled = Matrix<T>(basis.rows, rank);
    for (Index j = 0; j < rank; ++j)
      for (Index i = 0; i < basis.rows; ++i) scaled(i, j) = basis(i, j) * values[j];
  }
};

// The lower triangle of A B'.
template <class T>
Matrix<T> lower_product(View<T> A, View<T> B) {
  const Index n = A.rows;
  Matrix<T> product(n, n);
  parallel_ranges(n, strip_width<T>(n), 1.0 * n * n * A.columns, [&](Index first, Index count) {
    lapack::gemm(1, A.some_rows(first, n - first), 'N', B.some_rows(first, count), 'T', 0,
                 product.part(first, first, n - first, count));
  });
  return product;
}

}  // namespace

void congruence(const Call& call) {
  with_working_type(call.inputs.at(2), call.scalar<Flag>(4), [&]<class T, class Work>(T, Work) {
    const Layout layout(call);
    const auto result = layout.output<T>(call, 0);
    for (const Block& block : layout.blocks) {
      const auto X = block.unpack<Work>(layout.input<T>(call, 2));
      const auto V = block.unpack<Work>(layout.input<T>(call, 3));
      mirror(X);
      if (!sandwich_if_sparse<Work>(X, V)) sandwich<Work>(X, V);
      block.pack(V, result);
    }
  });
}

void compose(const Call& call) {
  with_real_type(call.inputs.at(2), [&]<class T>(T) {
    const Layout layout(call);
    const auto result = layout.output<T>(call, 0);
    for (const Block& block : layout.blocks) {
      const Spectrum<T> A(call, layout, block);
      block.pack(lower_product<T>(A.scaled, A.basis), result);
    }
  });
}

void rotate(const Call& call) {
  with_real_type(call.inputs.at(2), [&]<class T>(T) {
    const Layout layout(call);
    const auto result = layout.output<T>(call, 0);
    const bool back = call.scalar<Flag>(4);
    for (const Block& block : layout.blocks) {
      const View<T> B = block.basis(call.inputs[2].values<T>(layout.n * layout.n), layout.n);
      const auto V = block.unpack<T>(layout.input<T>(call, 3));
      const Index n = block.size();
      const Matrix<T> half(n, n);
      mirror(V);
      parallel_ranges(n, strip_width<T>(n), 2.0 * n * n * n, [&](Index first, Index count) {
        lapack::gemm<T>(1, V, 'N', back ? B.some_rows(first, count) : B.some_columns(first, count),
                        back ? 'T' : 'N', 0, half.some_columns(first, count));
      });
      parallel_ranges(n, strip_width<T>(n), 1.0 * n * n * n, [&](Index first, Index count) {
        const Index rest = n - first;
        lapack::gemm<T>(1, back ? B.some_rows(first, rest) : B.some_columns(first, rest),
                        back ? 'N' : 'T', half.some_columns(first, count), 'N', 0,
                        V.part(first, first, rest, count));
      });
      block.pack(V, result);
    }
  });
}

void composed_congruence(const Call& call) {
  with_real_type(call.inputs.at(2), [&]<class T>(T) {
    const Layout layout(call);
    const auto result = layout.output<T>(call, 0);
    for (const Block& block : layout.blocks) {
      const Spectrum<T> A(call, layout, block);
      const Index n = block.size(), rank = A.basis.columns;
      const Matrix<T> image(n, rank), core(rank, rank);
      multiply_symmetric<T>(block.unpack<T>(layout.input<T>(call, 4)), A.scaled, image);
      lapack::gemm<T>(1, A.scaled, 'T', image, 'N', 0, core);
      lapack::gemm<T>(1, A.basis, 'N', core, 'N', 0, image);
      block.pack(lower_product<T>(image, A.basis), result);
    }
  });
}

void squared_residual(const Call& call) {
  with_real_type(call.inputs.at(2), [&]<class T>(T) {
    const Layout layout(call);
    double sum = 0;
    for (const Block& block : layout.blocks) {
      const auto X = block.unpack<T>(layout.input<T>(call, 3));
      mirror(X);
      sum += jdspg::squared_residual(block.unpack<T>(layout.input<T>(call, 2)), X);
    }
    call.output<T>(0, 1)[0] = static_cast<T>(sum);
  });
}

// The preconditioner T = I + U diag(gain) U' of `_machine/linalg/spectrum.py`, which gives the
// reasons.
namespace {

constexpr float smallest_ritz_value = 0.5f;

Index rank(Index n) { return std::min(n, std::max<Index>(24, n / 8)); }

float random_sign(std::uint32_t bits) {
  for (int round = 0; round < 3; ++round) bits = (bits ^ (bits >> 15)) * 0x9E3779B1u;
  return bits >> 31 ? 1.0f : -1.0f;
}

// U and U diag(gain), with a row for each variable, block after block.
struct Space {
  View<float> vectors, scaled;

  Space(const Buffer& buffer, const Layout& layout, const Block& block) {
    const Index n = layout.n, width = rank(n), used = rank(block.size());
    const View<float> both{buffer.values<float>(2 * n * width).data(), n, 2 * width, n};
    vectors = both.part(block.first, 0, block.size(), used);
    scaled = both.part(block.first, width, block.size(), used);
  }
};

// One step of subspace iteration, then Rayleigh-Ritz. Returns false if Z is not finite.
bool find_ritz_pairs(View<float> Z, View<float> vectors, std::span<float> values) {
  const Index n = Z.rows, r = vectors.columns;
  if (r == n) {
    for (Index j = 0; j < n; ++j)
      for (Index i = j; i < n; ++i) vectors(i, j) = Z(i, j);
    return lower_is_finite(Z) && lapack::syevd(vectors, values);
  }
  const Matrix<float> basis(n, r), image(n, r), projected(r, r);
  for (Index j = 0; j < r; ++j)
    for (Index i = 0; i < n; ++i) image(i, j) = random_sign(static_cast<std::uint32_t>(j * n + i));
  multiply_symmetric(Z, image, basis);
  lapack::orthonormalize(basis);
  multiply_symmetric(Z, basis, image);
  lapack::gemm(1, basis, 'T', image, 'N', 0, projected);
  if (!lower_is_finite(projected) || !lapack::syevd(projected, values)) return false;
  lapack::gemm(1, basis, 'N', projected, 'N', 0, vectors);
  return true;
}

}  // namespace

void leading_space(const Call& call) {
  const Layout layout(call);
  const float damping = call.scalar<float>(3);
  ranges::fill(call.output<float>(0, 2 * layout.n * rank(layout.n)), 0);
  for (const Block& block : layout.blocks) {
    const Space space(call.outputs[0], layout, block);
    std::vector<float> values(space.vectors.columns);
    const auto Z = block.unpack<float>(layout.input<float>(call, 2));
    const bool found = find_ritz_pairs(Z, space.vectors, values);
    for (Index j = 0; j < std::ssize(values); ++j) {
      if (!found) ranges::fill(space.vectors.column(j), 0);
      const float value = found ? std::max(values[j], smallest_ritz_value) : 1;
      const float gain = value / (1 + damping * value) - 1;
      for (Index i = 0; i < block.size(); ++i) space.scaled(i, j) = gain * space.vectors(i, j);
    }
  }
}

void precondition(const Call& call) {
  with_real_type(call.inputs.at(3), [&]<class T>(T) {
    const Layout layout(call);
    const auto result = layout.output<T>(call, 0);
    const auto given = layout.input<T>(call, 3), metric = layout.input<T>(call, 4);
    for (const Block& block : layout.blocks) {
      const Space space(call.inputs[2], layout, block);
      const Index n = block.size(), r = space.vectors.columns;
      const auto V = block.tabulate<float>([=](Index k) { return metric[k] * given[k]; });
      const Matrix<float> image(n, r);
      multiply_symmetric(V, space.vectors, image);
      parallel_ranges(n, strip_width<float>(n), 2.0 * n * n * r, [&](Index first, Index count) {
        const Index below = first + count, rest = n - below;
        const View<float> a = image.some_rows(first, count),
                          b = space.scaled.some_rows(first, count);
        const View<float> strip = V.part(below, first, rest, count);
        lapack::syr2k(a, b, V.part(first, first, count, count));
        lapack::gemm(0.5, image.some_rows(below, rest), 'N', b, 'T', 1, strip);
        lapack::gemm(0.5, space.scaled.some_rows(below, rest), 'N', a, 'T', 1, strip);
      });
      block.for_each_entry(V, [=](float entry, Index k) { result[k] = metric[k] * entry; });
    }
  });
}

}  // namespace jdspg::kernels
