// Runs the lane maths and a generated kernel as a plain program, so that they can be tested on
// instruction sets that Python is not running on. The generated source is put in front of it.
//
//   harness float|double NAME   applies a function to the numbers on standard input
//   harness ais              prints the log weight and end point of 16 chains
#include <cstdio>
#include <string>
#include <vector>

namespace rdsmc {
namespace {

template <class Real>
int apply(const std::string& name) {
  using W = Lanes<Real>;
  W x, y(0);
  while (std::fread(x.part, sizeof(W), 1, stdin) == 1) {
#define TRY(function) (name == #function ? y = function(x) : y)
    TRY(exp), TRY(decay), TRY(expm1), TRY(log), TRY(log1p), TRY(log1p_unit), TRY(sqrt), TRY(tanh);
    TRY(sin), TRY(cos), TRY(atan), TRY(erf), TRY(erfc), TRY(erfcx), TRY(log_ndtr);
    TRY(lgamma), TRY(digamma), TRY(trigamma), TRY(reciprocal1p_unit);
    if (name == "pow") y = pow(x, W(2.75));
    std::fwrite(&y, sizeof(W), 1, stdout);
  }
  return 0;
}

int ais() {
  constexpr int kChains = 16, kFields = kRecordScalars + kRecordRows * Target::kDim, kStop = 0;
  std::vector<V> memory(rdsmc_target.memory_bytes / sizeof(V)), records(kChains * kFields);
  const Real step = 0.5, spread = 1;
  Job job{};
  job.dim = Target::kDim, job.particles = kChains, job.levels = 3, job.leapfrogs = 2,
  job.beta_to = 1;
  job.chains = job.slots = job.end_round = job.moves = 1;
  job.step.address = reinterpret_cast<u64>(&step);
  job.spread.address = reinterpret_cast<u64>(&spread);
  job.records = reinterpret_cast<u64>(records.data());
  for (int chain = 0; chain < kChains; ++chain) {
    const int pack = chain / V::kWidth, lane = chain % V::kWidth;
    if (lane == 0) ais_pack<V, 0>(&rdsmc_target, &job, pack, memory.data(), &kStop);
    const V* record = records.data() + pack * kFields;
    std::printf("%.9g %.9g\n", record[kLargestLogWeight].get(lane),
                record[kRecordScalars + kPick * Target::kDim].get(lane));
  }
  return 0;
}

}  // namespace
}  // namespace rdsmc

int main(int count, char** arguments) {
  if (count == 2) return rdsmc::ais();
  return arguments[1][0] == 'f' ? rdsmc::apply<float>(arguments[2])
                                : rdsmc::apply<double>(arguments[2]);
}
