// The BLAS and LAPACK routines that the kernels use, on views. They are SciPy's, and Python
// hands them over at import. Symmetric and triangular arguments use their lower triangles.
#pragma once

#include <array>
#include <limits>
#include <string_view>
#include <type_traits>
#include <vector>

#include "blas.h"
#include "matrix.h"

namespace jdspg::lapack {

enum class Routine {
  gemm,
  symm,
  syrk,
  syr2k,
  potrf,
  potrs,
  sygst,
  syevd,
  geqrf,
  orgqr,
  syevr,
  trmm,
  trsm
};

// In the same order.
inline constexpr std::array<std::string_view, 13> names = {
    "gemm",  "symm",  "syrk",  "syr2k", "potrf", "potrs", "sygst",
    "syevd", "geqrf", "orgqr", "syevr", "trmm",  "trsm"};

// For each name: the address in single precision, and in double.
inline std::array<std::array<void*, 2>, names.size()> addresses{};

// Fortran takes every argument by address, and a matrix as two of them.
template <class T, class... Arguments>
void call(Routine routine, Arguments&&... arguments) {
  const auto pass = []<class A>(A& argument) -> void* {
    if constexpr (std::is_pointer_v<A>) {
      return argument;
    } else {
      return &argument;
    }
  };
  void* address = addresses[static_cast<int>(routine)][std::is_same_v<T, double>];
  require(address, "LAPACK has not been connected");
  const blas::Visit visit;
  reinterpret_cast<void (*)(decltype(pass(arguments))...)>(address)(pass(arguments)...);
}

inline int narrow(Index value) { return static_cast<int>(value); }

// C = alpha op(A) op(B) + beta C, where 'T' transposes and 'N' does not.
template <class T>
void gemm(double alpha, View<T> A, char op_a, View<T> B, char op_b, double beta, View<T> C) {
  if (!C.rows || !C.columns) return;
  call<T>(Routine::gemm, op_a, op_b, narrow(C.rows), narrow(C.columns),
          narrow(op_a == 'N' ? A.columns : A.rows), T(alpha), A.data, narrow(A.stride), B.data,
          narrow(B.stride), T(beta), C.data, narrow(C.stride));
}

// C = A B, for symmetric A.
template <class T>
void symm(View<T> A, View<T> B, View<T> C) {
  call<T>(Routine::symm, 'L', 'L', narrow(C.rows), narrow(C.columns), T(1), A.data,
          narrow(A.stride), B.data, narrow(B.stride), T(0), C.data, narrow(C.stride));
}

// C -= A A'.
template <class T>
void syrk(View<T> A, View<T> C) {
  call<T>(Routine::syrk, 'L', 'N', narrow(C.rows), narrow(A.columns), T(-1), A.data,
          narrow(A.stride), T(1), C.data, narrow(C.stride));
}

// C += (A B' + B A') / 2.
template <class T>
void syr2k(View<T> A, View<T> B, View<T> C) {
  call<T>(Routine::syr2k, 'L', 'N', narrow(C.rows), narrow(A.columns), T(0.5), A.data,
          narrow(A.stride), B.data, narrow(B.stride), T(1), C.data, narrow(C.stride));
}

// Replaces A by L, with A = L L'. False unless A is definite; a NaN may pass.
template <class T>
bool potrf(View<T> A) {
  int failed = 0;
  call<T>(Routine::potrf, 'L', narrow(A.rows), A.data, narrow(A.stride), failed);
  return !failed;
}

// b = inv(L L') b.
template <class T>
void potrs(View<T> L, std::span<T> b) {
  call<T>(Routine::potrs, 'L', narrow(L.rows), 1, L.data, narrow(L.stride), b.data(),
          narrow(L.rows), 0);
}

// B = L B.
template <class T>
void trmm(View<T> L, View<T> B) {
  call<T>(Routine::trmm, 'L', 'L', 'N', 'N', narrow(B.rows), narrow(B.columns), T(1), L.data,
          narrow(L.stride), B.data, narrow(B.stride));
}

// B = op(inv(L)) B.
template <class T>
void trsm(View<T> L, char op, View<T> B) {
  call<T>(Routine::trsm, 'L', 'L', op, 'N', narrow(B.rows), narrow(B.columns), T(1), L.data,
          narrow(L.stride), B.data, narrow(B.stride));
}

// A = inv(L) A inv(L)', or L'A L.
enum class Reduction { quotient = 1, product };

template <class T>
void sygst(Reduction kind, View<T> A, View<T> L) {
  call<T>(Routine::sygst, static_cast<int>(kind), 'L', narrow(A.rows), A.data, narrow(A.stride),
          L.data, narrow(L.stride), 0);
}

// Work space for each row that lets LAPACK use its blocked algorithms.
constexpr Index work_per_row = 70;

// Replaces the finite A by its eigenvectors, in the order of increasing `values`.
template <class T>
bool syevd(View<T> A, std::span<T> values) {
  const Index n = A.rows, size = 2 * n * n + work_per_row * n;
  require(size == narrow(size), "the matrix is too large for LAPACK's eigenvectors");
  std::vector<T> work(size);
  std::vector<int> integers(5 * n + 3);
  int failed = 0;
  call<T>(Routine::syevd, 'V', 'L', narrow(n), A.data, narrow(A.stride), values.data(), work.data(),
          narrow(size), integers.data(), narrow(std::ssize(integers)), failed);
  return !failed;
}

// The smallest eigenvalue of the finite A, which it destroys.
template <class T>
T smallest_eigenvalue(View<T> A) {
  std::vector<T> values(A.rows), work(work_per_row * A.rows);
  std::vector<int> support(2 * A.rows), integers(10 * A.rows);
  call<T>(Routine::syevr, 'N', 'I', 'L', narrow(A.rows), A.data, narrow(A.stride), T(0), T(0), 1, 1,
          T(0), 0, values.data(), T(0), 1, support.data(), work.data(), narrow(std::ssize(work)),
          integers.data(), narrow(std::ssize(integers)), 0);
  return values[0];
}

// The eigenpairs of the finite A above `floor`, in increasing order; it destroys A. Returns their
// number, or -1.
template <class T>
Index leading_eigenpairs(View<T> A, T floor, std::span<T> values, View<T> vectors) {
  std::vector<T> work(work_per_row * A.rows);
  std::vector<int> support(2 * A.rows), integers(10 * A.rows);
  int count = 0, failed = 0;
  call<T>(Routine::syevr, 'V', 'V', 'L', narrow(A.rows), A.data, narrow(A.stride), floor,
          std::numeric_limits<T>::max() / 4, 0, 0, T(0), count, values.data(), vectors.data,
          narrow(vectors.stride), support.data(), work.data(), narrow(std::ssize(work)),
          integers.data(), narrow(std::ssize(integers)), failed);
  return failed ? -1 : count;
}

// Replaces the columns of the tall A by an orthonormal basis of their span.
template <class T>
void orthonormalize(View<T> A) {
  std::vector<T> scales(A.columns), work(work_per_row * A.columns);
  const int m = narrow(A.rows), n = narrow(A.columns), size = narrow(std::ssize(work));
  call<T>(Routine::geqrf, +m, +n, A.data, narrow(A.stride), scales.data(), work.data(), +size, 0);
  call<T>(Routine::orgqr, +m, +n, +n, A.data, narrow(A.stride), scales.data(), work.data(), +size,
          0);
}

}  // namespace jdspg::lapack
