#include "kernels.h"

#include <unordered_map>

#include "threads.h"

namespace jdspg {

void run(std::string_view kernel, const Call& call) {
  using namespace kernels;
  static const auto& table = *new std::unordered_map<std::string_view, void (*)(const Call&)>{
      {"split", split},
      {"pack", pack},
      {"unpack", unpack},
      {"outer", outer},
      {"zeros", zeros},
      {"sums", sums},
      {"totals", totals},
      {"dots", dots},
      {"largest", largest},
      {"symmetric", symmetric},
      {"logdet", logdet},
      {"invert", invert},
      {"smallest_eigenvalue", smallest_eigenvalue},
      {"eigenpairs", eigenpairs},
      {"leading_pencil", leading_pencil},
      {"compose", compose},
      {"rotate", rotate},
      {"composed_congruence", composed_congruence},
      {"congruence", congruence},
      {"squared_residual", squared_residual},
      {"leading_space", leading_space},
      {"precondition", precondition},
      {"stationarity", stationarity},
      {"moved", moved},
      {"divide", divide},
      {"secant", secant},
      {"backward", backward},
      {"forward", forward},
      {"apply_terms", apply_terms},
      {"adjoint_terms", adjoint_terms},
      {"factor_gram", factor_gram},
      {"solve_gram", solve_gram},
      {"factor_restricted", factor_restricted},
      {"factor_complement", factor_complement},
      {"solve_restricted", solve_restricted},
      {"sweep", sweep},
      {"sweep_runs", sweep_runs},
      {"sweep_joint", sweep_joint},
      {"sweep_lean", sweep_lean},
      {"large_products", large_products},
      {"minimum_degree", minimum_degree},
      {"complete", complete},
      {"extend", extend},
      {"factor_sparse", factor_sparse},
      {"inverse_entries", inverse_entries},
      {"tangent", tangent},
      {"interrupt", interrupt},
      {"interrupted", interrupted},
  };
  const auto found = table.find(kernel);
  require(found != table.end(), "there is no kernel of that name");
  const AtWork working;
  found->second(call);
}

}  // namespace jdspg
