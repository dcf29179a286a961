// The CUDA kernels and launcher on a simulated GPU.
//
//   test_cuda random PROBLEMS
//   test_cuda far PROBLEMS
//   test_cuda columns WIDTH ROWS COLUMNS
//   test_cuda sweep PROBLEMS
//   test_cuda launches WIDTH [SIZE STRIDE SHIFT]...
//   test_cuda traffic auto|reversal|each MIN_CYCLES WIDTH [SIZE STRIDE
//   SHIFT]...
#include <sys/mman.h>

#include "launch_recorder.h"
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

void test_wide_divider(Random& random) {
  const int64_t divisor = random.up_to(int64_t{1} << 40);
  const int64_t quotient = random.up_to(int64_t{1} << 22);
  const int64_t value = quotient * divisor + random.between(0, divisor - 1);
  expect(
      cuda::Divider<uint64_t>(divisor).divide(value) ==
          static_cast<uint64_t>(quotient),
      "wrong quotient of " + std::to_string(value));
}

// Lowered at random, so that small problems take every path.
cuda::Limits random_limits(Random& random) {
  cuda::Limits limits;
  limits.min_cycles = random.pick({1, limits.min_cycles});
  limits.min_run_bytes = random.pick({1, 16, limits.min_run_bytes});
  limits.shared_bytes = random.pick({1024, 4096, limits.shared_bytes});
  limits.good_tile_bytes = limits.shared_bytes / 3;
  limits.small_tile_bytes = limits.good_tile_bytes / random.pick({1, 4});
  limits.min_tile_bytes =
      random.pick({100, 100, limits.min_tile_bytes, INT64_MAX});
  limits.tile_threads =
      random.one_in(100) ? limits.tile_threads : random.between(2, 9);
  limits.max_blocks = random.pick({1, 3, limits.max_blocks});
  return limits;
}

void test_random_problems(int64_t problems) {
  for (int64_t seed = 0; seed < problems; ++seed) {
    Random random(seed);
    test_divider(random);
    const View view =
        random_view(random, random.pick({300, 4000, 30000}), false);
    Memory memory(random, view, random.pick({0, 0, 0, 0, 0, 1, 2, 4, 8}));
    SimulatedGpu gpu(memory.bytes, false);
    cuda::Limits limits = random_limits(random);
    limits.max_lanes_for_32_bits =
        random.pick({0, limits.max_lanes_for_32_bits});
    cuda::Launcher launcher(gpu, limits);

    const bool flat = random.one_in(5);
    const int64_t shift = random_shift(random, element_count(view));
    const auto expected =
        flat ? memory.rolled_flat(view, shift) : memory.rolled(view);
    const Algorithm algorithm = algorithm_for(random.one_in(4));
    for (const Plan& plan :
         flat ? plan_flat_roll(view, shift) : plan_roll(view)) {
      gpu.traffic = {};
      launcher.roll(memory.data(), plan, algorithm);
      expect(
          algorithm == Algorithm::kAuto || gpu.traffic.launches == 2,
          "a reversal is two launches");
    }
    expect(memory.bytes == expected, "wrong result for " + describe(view));

    const LinesProblem lines(random, view, memory);
    if (lines.plan.size > 1) {
      launcher.roll_each(memory.data(), lines.shifts.data(), lines.plan);
    }
    expect(
        memory.bytes == lines.expected,
        "wrong result for roll_each of " + describe(view));
  }
}

// The slabs of an ordinary problem, laid out over 2^33 lanes apart in address
// space that has no memory anywhere else.
class FarMemory {
 public:
  static constexpr int64_t kSlabs = 3;
  static constexpr int64_t kSlabBytes = 1 << 16;
  static constexpr int64_t kStride = (int64_t{16} << 33) + 2 * kSlabBytes;
  static constexpr int64_t kBytes = kSlabs * kStride;

  FarMemory()
      : base_(
            static_cast<char*>(mmap(
                nullptr,
                kBytes,
                PROT_NONE,
                MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE,
                -1,
                0))) {
    expect(base_ != MAP_FAILED, "address space can be reserved");
    for (int64_t slab = 0; slab < kSlabs; ++slab) {
      // With room for where an offset that lost its top bits would point.
      mprotect(base_ + slab * kStride, 8 * kSlabBytes, PROT_READ | PROT_WRITE);
    }
  }

  std::span<const char> span() const {
    return {base_, kBytes};
  }

  // Calls `roll` on a far copy of `near`, and copies the result back.
  void with_copy_of(
      std::vector<char>& near,
      const std::function<void(char*)>& roll) {
    for (const bool back : {false, true}) {
      for (int64_t at = 0; at < std::ssize(near); at += kSlabBytes) {
        char* far = base_ + at / kSlabBytes * kStride;
        const int64_t bytes = std::min(kSlabBytes, std::ssize(near) - at);
        std::memcpy(back ? &near[at] : far, back ? far : &near[at], bytes);
      }
      if (!back) {
        roll(base_);
      }
    }
  }

 private:
  char* base_;
};

void test_far_problems(int64_t problems) {
  FarMemory far;
  const auto stretch = [](int64_t& stride) {
    stride = stride == FarMemory::kSlabBytes ? FarMemory::kStride : stride;
  };
  for (int64_t seed = 0; seed < problems; ++seed) {
    Random random(seed);
    test_wide_divider(random);
    View view = random_view(random, 1500, false);
    if (std::ssize(Memory(random, view, 0).bytes) >=
        FarMemory::kSlabBytes / 2) {
      continue;
    }
    view.dims.insert(
        view.dims.begin(),
        {FarMemory::kSlabs, FarMemory::kSlabBytes, random.between(0, 2)});
    Memory memory(random, view, 0);
    SimulatedGpu gpu(far.span(), false);
    cuda::Launcher launcher(gpu, random_limits(random));

    const auto expected = memory.rolled(view);
    View far_view = view;
    stretch(far_view.dims[0].stride);
    far.with_copy_of(memory.bytes, [&](char* data) {
      for (const Plan& plan : plan_roll(far_view)) {
        launcher.roll(data, plan, algorithm_for(random.one_in(4)));
      }
    });
    expect(memory.bytes == expected, "wrong result for " + describe(far_view));

    LinesProblem lines(random, view, memory);
    stretch(lines.plan.stride);
    for (BatchDim& dim : lines.plan.batch) {
      stretch(dim.stride);
    }
    far.with_copy_of(memory.bytes, [&](char* data) {
      if (lines.plan.size > 1) {
        launcher.roll_each(data, lines.shifts.data(), lines.plan);
      }
    });
    expect(
        memory.bytes == lines.expected,
        "wrong result for roll_each of " + describe(far_view));
  }
}

void test_huge_launches() {
  for (const int64_t size :
       {int64_t{INT32_MAX}, int64_t{1} << 31, (int64_t{1} << 40) + 1}) {
    LaunchRecorder recorder;
    char origin = 0;
    cuda::Launcher(recorder).roll(
        &origin, make_plan(0, 1, {{size, 1, 1}}), Algorithm::kReversal);
    expect(
        recorder.launches.back().index_bytes == (size <= INT32_MAX ? 4 : 8),
        "64-bit indices start at 2^31 lanes");
    expect(
        recorder.launches.back().items == size / 2 + 1,
        "a stage has one item for each pair and middle");
    expect(
        recorder.launches.back().blocks * cuda::kThreadsPerBlock + INT32_MAX <=
            UINT32_MAX,
        "a 32-bit grid-stride loop cannot overflow");
  }
}

// Reads WIDTH [SIZE STRIDE SHIFT]... from `args[first]` on.
View parse_view(const std::vector<std::string>& args, size_t first) {
  View view{std::stoll(args.at(first)), {}};
  for (size_t i = first + 1; i < args.size(); i += 3) {
    view.dims.push_back(
        {std::stoll(args[i]),
         std::stoll(args.at(i + 1)),
         std::stoll(args.at(i + 2))});
  }
  return view;
}

alignas(256) char unread_memory[256];

LaunchRecorder launches_for(const std::vector<Plan>& plans) {
  LaunchRecorder recorder;
  for (Plan plan : plans) {
    plan.offset %= 256;
    cuda::Launcher(recorder).roll(unread_memory, plan, Algorithm::kAuto);
  }
  return recorder;
}

void print_launches(const View& view) {
  for (const auto& launch : launches_for(plan_roll(view)).launches) {
    std::printf("%s %ld\n", launch.kernel, launch.blocks);
  }
}

// Every launch that moves 16 MiB or more must have work for a large GPU.
void sweep_full_sizes(int64_t problems) {
  constexpr int64_t kLarge = int64_t{16} << 20;
  int64_t large = 0;
  for (int64_t seed = 0; seed < problems; ++seed) {
    Random random(seed);
    const View view =
        random_view(random, kLarge << random.between(0, 9), false);
    LaunchRecorder recorder = launches_for(plan_roll(view));
    const int64_t dim = random.between(0, std::ssize(view.dims) - 1);
    const std::vector<int64_t> strides(view.dims.size(), 8);
    LaunchRecorder lines;
    if (view.dims[dim].size > 1) {
      cuda::Launcher(lines).roll_each(
          unread_memory,
          nullptr,
          plan_lines(view, dim, strides, {8, true}, false));
    }
    for (const LaunchRecorder& roll : {recorder, lines}) {
      if (element_count(view) * view.width >= kLarge &&
          !roll.launches.empty()) {
        ++large;
        expect(
            roll.main_launch().blocks >= 256,
            "too few blocks for " + describe(view));
      }
    }
  }
  std::printf("passed with %ld large rolls\n", large);
}

// Prints the sectors that pass to and from memory, in elementwise passes.
void print_column_traffic(int64_t width, int64_t rows, int64_t columns) {
  const View view{width, {{rows, columns * width, 0}, {columns, width, 0}}};
  Random random(0);
  Memory memory(random, view, 0);
  std::vector<int64_t> shifts(columns);
  for (int64_t& shift : shifts) {
    shift = random.between(0, rows - 1);
  }
  L2Cache cache;
  SimulatedGpu gpu(memory.bytes, false);
  gpu.cache = &cache;
  cuda::Launcher(gpu).roll_each(
      memory.data(),
      reinterpret_cast<const char*>(shifts.data()),
      plan_lines(view, 0, {0, 8}, {8, true}, false));
  std::printf(
      "%.2f\n",
      static_cast<double>(cache.sectors_moved() * kSectorBytes) /
          static_cast<double>(2 * memory.bytes.size()));
}

void print_traffic(const std::vector<std::string>& args) {
  cuda::Limits limits;
  limits.min_cycles = std::stoll(args.at(2));
  const View view = parse_view(args, 3);
  Random random(0);
  Memory memory(random, view, kSectorBytes);
  // Device allocations start on a sector.
  memory.origin -= static_cast<int64_t>(
      reinterpret_cast<uintptr_t>(memory.data()) % kSectorBytes);
  const std::vector<char> expected = memory.rolled(view);
  SimulatedGpu gpu(memory.bytes, true);
  cuda::Launcher launcher(gpu, limits);
  if (args[1] ==
      "each") { // along the last dim, by a shift that is stored for each line
    const int64_t last = std::ssize(view.dims) - 1;
    const Dim line = view.dims[last];
    const std::vector<int64_t> shifts(
        element_count(view) / line.size, line.shift);
    std::vector<int64_t> strides;
    strides.reserve(view.dims.size());
    for (const Dim& dim : view.dims) {
      strides.push_back(dim.stride / (line.size * line.stride) * 8);
    }
    launcher.roll_each(
        memory.data(),
        reinterpret_cast<const char*>(shifts.data()),
        plan_lines(view, last, strides, {8, true}, false));
  } else {
    launcher.roll(
        memory.data(), plan_roll(view).at(0), algorithm_for(args[1] != "auto"));
  }
  expect(memory.bytes == expected, "wrong result for " + describe(view));

  const Traffic& traffic = gpu.traffic;
  const auto bytes = static_cast<double>(element_count(view) * view.width);
  const auto read = static_cast<double>(traffic.bytes_read);
  const auto written = static_cast<double>(traffic.bytes_written);
  std::printf(
      "{\"launches\": %ld, \"blocks\": %ld, \"reads\": %.4f, \"writes\": %.4f, "
      "\"wide\": %.4f, \"used\": %.4f}\n",
      traffic.launches,
      traffic.first_grid,
      read / bytes,
      written / bytes,
      static_cast<double>(traffic.bytes_in_vectors) / (read + written),
      read / static_cast<double>(traffic.sectors_read * kSectorBytes));
}

} // namespace
} // namespace torch_roll_inplace::testing

int main(int argc, char** argv) {
  using namespace torch_roll_inplace::testing;
  const std::vector<std::string> args(argv + 1, argv + argc);
  const auto number = [&](size_t i) { return std::stoll(args.at(i)); };
  if (args.at(0) == "traffic") {
    print_traffic(args);
  } else if (args[0] == "columns") {
    print_column_traffic(number(1), number(2), number(3));
  } else if (args[0] == "launches") {
    print_launches(parse_view(args, 1));
  } else if (args[0] == "sweep") {
    sweep_full_sizes(number(1));
  } else {
    test_huge_launches();
    (args[0] == "far" ? test_far_problems : test_random_problems)(number(1));
    std::printf(
        "passed with %zu kernel variants\n", SimulatedGpu::kernels_run.size());
  }
}
