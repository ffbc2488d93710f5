// Merges the records of a particle's lanes into one row: the logsumexp of its chains' weights and
// their self-normalised means.
//
// A team shares one particle: one thread, or on CUDA a warp when there are several lanes.
#pragma once

#include "fields.h"

namespace rdsmc {

struct Reduction {
  i64 dim, particles, slots;
  i64 fields;  // in a record. Only a lone chain has more than the usual rows
  i64 width;   // how many lanes' records are interleaved: a power of two
  u64 records, out;
};

namespace {

template <class Real, class Threads>
RDSMC_INLINE void reduce_particle(const Reduction& job, i64 particle, const Threads& team) {
  const i64 fields = job.fields;
  Real* out = pointer<Real>(job.out) + particle * fields;
  // Field f of the record at `address(slot)` is `f * width` further on.
  const auto address = [&](i64 slot) {
    const i64 item = particle * job.slots + slot;
    const i64 lane = item & (job.width - 1);
    return pointer<Real>(job.records) + (item - lane) * fields + lane;
  };
  const auto field = [&](i64 slot, i64 index) -> Real& { return address(slot)[index * job.width]; };
  const auto sum = [&](auto term) {
    double total = 0;
    for (i64 slot = team.rank(); slot < job.slots; slot += team.kSize) total += term(slot);
    return team.sum(total);
  };
  // The first slot with the largest `key`.
  const auto best = [&](auto key) {
    double top = -Format<double>::infinity();
    i64 first = job.slots;
    for (i64 slot = team.rank(); slot < job.slots; slot += team.kSize) {
      if (first == job.slots || key(slot) > top) top = key(slot), first = slot;
    }
    const double overall = team.max(top);
    return static_cast<i64>(-team.max(-static_cast<double>(top == overall ? first : job.slots)));
  };
  const auto copy = [&](i64 slot, i64 begin, i64 count) {
    const Real* from = address(slot);
    for (i64 i = begin + team.rank(); i < begin + count; i += team.kSize)
      out[i] = from[i * job.width];
  };
  const auto row = [&](RecordRow which) { return kRecordScalars + which * job.dim; };

  if (job.slots == 1) {
    const Real* record = address(0);
    const double weight = field(0, kWeightSum), inverse = weight > 0 ? 1 / weight : 0;
    copy(0, 0, kRecordScalars);
    for (i64 i = row(kMeanDraw) + team.rank(); i < row(kPick); i += team.kSize)
      out[i] = static_cast<Real>(inverse * record[i * job.width]);
    copy(0, row(kPick), job.dim);
    if (field(0, kNanValues) + field(0, kInfiniteValues) > 0) copy(0, row(kWitness), job.dim);
    copy(0, row(kRecordRows), fields - row(kRecordRows));
    return;
  }

  const i64 pick = best([&](i64 slot) { return field(slot, kPickKey); });
  copy(pick, kPickKey, kRecordScalars - kPickKey);
  copy(pick, row(kPick), job.dim);
  const auto alarm = [&](i64 slot) {
    return field(slot, kInfiniteValues) > 0 ? 2 : field(slot, kNanValues) > 0 ? 1 : 0;
  };
  const i64 witness = best(alarm);
  if (alarm(witness)) copy(witness, row(kWitness), job.dim);

  const Real largest =
      field(best([&](i64 slot) { return field(slot, kLargestLogWeight); }), kLargestLogWeight);
  team.barrier();
  // Each slot's factor replaces its largest log weight, for the passes below.
  const double total = sum([&](i64 slot) {
    Real& own = field(slot, kLargestLogWeight);
    own = own == largest ? 1 : RDSMC_LIBM(exp)(static_cast<double>(own - largest));
    return static_cast<double>(own) * field(slot, kWeightSum);
  });
  const auto store = [&](i64 index, double value) {
    if (team.rank() == 0) out[index] = static_cast<Real>(value);
  };
  store(kLargestLogWeight, largest);
  store(kWeightSum, total);
  store(kWeightSquares, sum([&](i64 slot) {
          const double factor = field(slot, kLargestLogWeight);
          return factor * factor * field(slot, kWeightSquares);
        }));
  for (int i = kAccepted; i <= kInfiniteValues; ++i)
    store(i, sum([&](i64 slot) { return field(slot, i); }));
  const double inverse = total > 0 ? 1 / total : 0;
  for (i64 i = row(kMeanDraw); i < row(kPick); ++i) {
    store(i, inverse * sum([&](i64 slot) {
               const Real* record = address(slot);
               return static_cast<double>(record[kLargestLogWeight * job.width]) *
                      record[i * job.width];
             }));
  }
}

}  // namespace
}  // namespace rdsmc
