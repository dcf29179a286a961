// The CUDA kernels and launcher on a simulated GPU.
//
//   test_cuda random PROBLEMS
//   test_cuda traffic auto|reversal MIN_CYCLES WIDTH [SIZE STRIDE SHIFT]...
#include <set>
#include <tuple>

#include "simulated_gpu.h"

namespace torch_roll_inplace::testing {
namespace {

void test_divider(Random& random) {
  const int64_t divisor = random.up_to(INT32_MAX);
  const cuda::Divider<uint32_t> divider(divisor);
  const int64_t last = INT32_MAX / divisor * divisor;
  for (const int64_t value :
       {int64_t{0},
        divisor - 1,
        divisor,
        last - 1,
        last,
        int64_t{INT32_MAX},
        random.between(0, INT32_MAX)}) {
    expect(
        divider.divide(static_cast<uint32_t>(value)) == value / divisor,
        std::to_string(value) + " / " + std::to_string(divisor));
  }
}

// Lowered at random, so that small problems take every path.
cuda::Limits random_limits(Random& random) {
  cuda::Limits limits;
  limits.min_cycles = random.pick({1, 1, limits.min_cycles});
  limits.max_local_bytes = random.pick({limits.max_local_bytes, INT64_MAX});
  limits.max_lanes_for_32_bits = random.pick({0, limits.max_lanes_for_32_bits});
  limits.max_blocks = random.pick({1, 3, limits.max_blocks});
  return limits;
}

void test_random_problems(int64_t problems) {
  std::set<std::tuple<int64_t, int64_t, int64_t>> variants;
  for (int64_t seed = 0; seed < problems; ++seed) {
    Random random(seed);
    test_divider(random);
    const View view =
        random_view(random, random.pick({300, 4000, 30000}), false);
    Memory memory(random, view, random.pick({0, 0, 0, 0, 0, 1, 2, 4, 8}));
    SimulatedGpu gpu(memory.bytes, false);
    cuda::Launcher launcher(gpu, random_limits(random));
    const auto note_variant = [&](int64_t kernel) {
      variants.emplace(kernel, gpu.traffic.lane_bytes, gpu.traffic.index_bits);
    };

    const bool flat = random.one_in(5);
    const int64_t shift = random_shift(random, element_count(view));
    const auto expected =
        flat ? memory.rolled_flat(view, shift) : memory.rolled(view);
    const Algorithm algorithm = algorithm_for(random.one_in(3));
    for (const Plan& plan :
         flat ? plan_flat_roll(view, shift) : plan_roll(view)) {
      gpu.traffic = {};
      launcher.roll(memory.data(), plan, algorithm);
      expect(
          gpu.traffic.launches == 2 ||
              (gpu.traffic.launches == 1 && algorithm == Algorithm::kAuto),
          "a reversal is two launches and one pass is one");
      note_variant(gpu.traffic.launches);
    }
    expect(memory.bytes == expected, "wrong result for " + describe(view));

    const LinesProblem lines(random, view, memory);
    if (lines.plan.size > 1) {
      launcher.roll_each(memory.data(), lines.shifts.data(), lines.plan);
      note_variant(0);
    }
    expect(
        memory.bytes == lines.expected,
        "wrong result for roll_each of " + describe(view));
  }
  expect(variants.size() == size_t{3} * 5 * 2, "every compiled kernel ran");
  std::printf("passed with %zu kernel variants\n", variants.size());
}

// Sizes near 2^31 lanes cannot be simulated whole, but their launches can be
// inspected, since choosing a kernel touches no memory.
struct LaunchRecorder {
  template <int64_t kBytes>
  using Lane = SimulatedGpu::Lane<kBytes>;

  size_t index_bytes = 0;
  uint64_t items = 0;
  uint64_t threads = 0;

  template <typename Kernel>
  void launch(const Kernel& kernel, unsigned blocks) {
    index_bytes = sizeof(kernel.items);
    items = kernel.items;
    threads = uint64_t{blocks} * cuda::kThreadsPerBlock;
  }
};

void test_huge_launches() {
  for (const int64_t size :
       {int64_t{INT32_MAX}, int64_t{1} << 31, (int64_t{1} << 40) + 1}) {
    LaunchRecorder recorder;
    char origin = 0;
    cuda::Launcher(recorder).roll(
        &origin, make_plan(0, 1, {{size, 1, 1}}), Algorithm::kReversal);
    expect(
        recorder.index_bytes == (size <= INT32_MAX ? 4 : 8),
        "64-bit indices start at 2^31 lanes");
    expect(
        recorder.items == static_cast<uint64_t>(size / 2 + 1),
        "a stage has one item for each pair and middle");
    expect(
        recorder.threads + INT32_MAX <= UINT32_MAX,
        "a 32-bit grid-stride loop cannot overflow");
  }
}

void print_traffic(const std::vector<std::string>& args) {
  cuda::Limits limits;
  limits.min_cycles = std::stoll(args.at(2));
  View view{std::stoll(args.at(3)), {}};
  for (size_t i = 4; i < args.size(); i += 3) {
    view.dims.push_back(
        {std::stoll(args[i]),
         std::stoll(args.at(i + 1)),
         std::stoll(args.at(i + 2))});
  }
  Random random(0);
  Memory memory(random, view, kSectorBytes);
  // Device allocations start on a sector.
  memory.origin -= static_cast<int64_t>(
      reinterpret_cast<uintptr_t>(memory.data()) % kSectorBytes);
  const std::vector<char> expected = memory.rolled(view);
  SimulatedGpu gpu(memory.bytes, true);
  cuda::Launcher(gpu, limits)
      .roll(
          memory.data(),
          plan_roll(view).at(0),
          algorithm_for(args[1] != "auto"));
  expect(memory.bytes == expected, "wrong result for " + describe(view));

  const Traffic& traffic = gpu.traffic;
  const auto bytes = static_cast<double>(element_count(view) * view.width);
  const auto read = static_cast<double>(traffic.bytes_read);
  std::printf(
      "{\"launches\": %ld, \"lane\": %ld, \"reads\": %.4f, \"writes\": %.4f, "
      "\"used per warp\": %.4f, \"used per request\": %.4f}\n",
      traffic.launches,
      traffic.lane_bytes,
      read / bytes,
      static_cast<double>(traffic.bytes_written) / bytes,
      read / static_cast<double>(traffic.sectors_per_warp * kSectorBytes),
      read / static_cast<double>(traffic.sectors_per_request * kSectorBytes));
}

} // namespace
} // namespace torch_roll_inplace::testing

int main(int argc, char** argv) {
  using namespace torch_roll_inplace::testing;
  const std::vector<std::string> args(argv + 1, argv + argc);
  if (args.at(0) == "traffic") {
    print_traffic(args);
  } else {
    test_huge_launches();
    test_random_problems(std::stoll(args.at(1)));
  }
}
