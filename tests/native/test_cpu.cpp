// The plan and the CPU kernels, with no torch. Usage: test_cpu PROBLEMS
// With 0 problems, it counts the bytes that change threads instead.
#include <atomic>
#include <set>
#include <thread>
#include <utility>

#include "binding/call_threads.h"
#include "core/cycles.h"
#include "core/overlap.h"
#include "cpu/cutter.h"
#include "cpu/loops.h"
#include "cpu/one_pass.h"
#include "cpu/ranges.h"
#include "cpu/reversal.h"
#include "cpu/roll.h"
#include "cpu/scratch_memory.h"
#include "problems.h"

namespace torch_roll_inplace::testing {
namespace {

void on_threads(int64_t count, const std::function<void(int64_t)>& task) {
  std::vector<std::jthread> threads;
  threads.reserve(count);
  for (int64_t i = 0; i < count; ++i) {
    threads.emplace_back(task, i);
  }
}

// The extreme schedules, which real threads seldom take.
void in_shuffled_order(
    int64_t count,
    const std::function<void(int64_t)>& task) {
  static Random random(0);
  std::vector<int64_t> order(count);
  std::iota(order.begin(), order.end(), 0);
  std::shuffle(order.begin(), order.end(), random.engine);
  std::for_each(order.begin(), order.end(), task);
}

cpu::Workers random_workers(Random& random) {
  return {
      random.pick({1, 1, 2, 2, 3, 4, 7, 8, 24, 64}),
      random.one_in(3) ? on_threads : in_shuffled_order};
}

int64_t random_bytes(Random& random) {
  return random.pick({200, 3000, 20000, 20000, 100000, 100000, 700000});
}

void test_paper_example() {
  std::vector<int32_t> grid(35);
  std::iota(grid.begin(), grid.end(), 1);
  const std::vector<int32_t> descending(grid.rbegin(), grid.rend());
  const Plan plan = make_plan(0, 4, {{5, 28, 2}, {7, 4, 3}});
  char* data = reinterpret_cast<char*>(grid.data());

  cpu::reverse(data, plan, cpu::Stage::kWhole);
  expect(grid == descending, "the state after the global reversal");
  cpu::reverse(data, plan, cpu::Stage::kBlocks);
  const std::vector<int32_t> rolled = {
      26, 27, 28, 22, 23, 24, 25, 33, 34, 35, 29, 30, 31, 32, 5,  6,  7, 1,
      2,  3,  4,  12, 13, 14, 8,  9,  10, 11, 19, 20, 21, 15, 16, 17, 18};
  expect(grid == rolled, "the state after the block reversals");
}

void test_plan_is_canonical() {
  // A channels-last 2x96x56x56 float tensor, rolled along H and W.
  const Plan plan = make_plan(
      0, 4, {{2, 1204224, 0}, {96, 4, 0}, {56, 21504, 3}, {56, 384, 3}});
  expect(plan.width == 384 && plan.dims.size() == 3, "channels fold");
  expect(plan.dims[2].size == 56 && plan.dims[2].shift == 3, "W is innermost");
}

void test_scratch_is_bounded() {
  expect(
      cpu::one_pass_scratch(int64_t{1} << 50) + 64 <= int64_t{256} * 1024,
      "scratch is at most 256 KiB a worker");
  expect(
      cpu::kMaxScratchBytes + 64 <= int64_t{256} * 1024,
      "so is that for columns and edges");
}

View random_tangled_view(Random& random) {
  View view{random.between(1, 3), {}};
  for (int64_t d = random.between(0, 4); d > 0; --d) {
    view.dims.push_back({random.between(1, 4), random.between(-30, 30), 0});
  }
  return view;
}

std::set<int64_t> bytes_of(const View& view, int64_t origin) {
  std::set<int64_t> bytes;
  for (const int64_t offset : offsets(view)) {
    for (int64_t i = 0; i < view.width; ++i) {
      bytes.insert(origin + offset + i);
    }
  }
  return bytes;
}

void test_overlap(Random& random) {
  const auto verdict = [](bool overlaps) {
    return overlaps ? Overlap::kYes : Overlap::kNo;
  };
  const View a = random_tangled_view(random);
  std::set<int64_t> bytes = bytes_of(a, 0);
  const bool repeats = std::ssize(bytes) < element_count(a) * a.width;
  expect(self_overlap(a) == verdict(repeats), "overlap of " + describe(a));

  const View b = random_tangled_view(random);
  const int64_t distance = random.between(-60, 60);
  std::set<int64_t> others = bytes_of(b, distance);
  bytes.merge(others); // leaves behind what the two have in common
  expect(
      mutual_overlap(a, b, distance) == verdict(!others.empty()),
      "overlap of " + describe(a) + " and " + describe(b));
}

void test_cycles(Random& random) {
  Dims dims;
  View leaders{1, {}};
  int64_t elements = 1;
  for (int64_t d = random.between(1, 4); d > 0; --d) {
    const int64_t size = random.between(1, 12);
    dims.push_back({size, elements, random.between(0, size - 1)});
    elements *= size;
  }
  const Cycles cycles = find_cycles(dims);
  for (int d = 0; d < dims.size(); ++d) {
    leaders.dims.push_back({cycles.leaders[d], dims[d].stride, 0});
  }
  std::set<int64_t> visited;
  for (const int64_t leader : offsets(leaders)) {
    for (int64_t step = 0; step < cycles.length; ++step) {
      int64_t offset = 0;
      for (const Dim& dim : dims) {
        offset +=
            (leader / dim.stride + step * dim.shift) % dim.size * dim.stride;
      }
      visited.insert(offset);
    }
  }
  expect(
      std::ssize(visited) == elements &&
          cycles.count * cycles.length == elements,
      "cycles visit each element once");
}

// The pieces of all workers hold each item once, and each floor's source is the
// floor above it, up to the top.
void test_cutter(Random& random) {
  const int64_t item = random.pick({1, 100, 3000});
  const int64_t size = random.up_to(400);
  const int64_t lines = random.between(1, 6);
  const Dims dims = {
      {lines, size, random_shift(random, lines)},
      {size, 1, random_shift(random, size)},
      {item, 0, 0}};
  const int64_t workers = random.between(1, 4);
  std::vector<char> visits(lines * size);
  const cpu::Cutter cutter(visits.data(), dims, 1, workers);
  for (int64_t job = 0; job < cutter.cycles() * 2 * workers; ++job) {
    const cpu::Piece piece = cutter.cut(
        cutter.leader_of(job / workers / 2),
        static_cast<int>(job / workers % 2),
        {job % workers, workers});
    cpu::Cursor floor = piece.bottom;
    for (int64_t f = 0; f < piece.floors; ++f, cutter.climb(floor, 1)) {
      for (int64_t column = 0; column < piece.width; ++column) {
        ++*cutter.address(cutter.along(floor.spot, column));
      }
    }
    expect(
        piece.width == 0 ||
            cutter.address(floor.spot) == cutter.address(piece.top),
        "a piece's top is the source of its highest floor");
  }
  expect(
      visits == std::vector<char>(visits.size(), 1),
      "pieces hold each item once");
}

// Calls the kernels directly, so that small plans get many workers too.
void test_kernels(Random& random, const View& view) {
  const Memory before(random, view, random.between(0, 9));
  const std::vector<char> expected = before.rolled(view);
  const cpu::Workers workers = random_workers(random);
  const std::string problem =
      describe(view) + " on " + std::to_string(workers.count) + " workers";

  Memory reversed = before;
  Memory cycled = before;
  for (const Plan& plan : plan_roll(view)) {
    cpu::roll_by_reversal(reversed.data(), plan, workers);
    std::vector<char> scratch(
        workers.count * cpu::one_pass_scratch(plan.bytes()));
    cpu::roll_in_one_pass(cycled.data(), plan, workers, scratch.data());
  }
  expect(reversed.bytes == expected, "reversal of " + problem);
  expect(cycled.bytes == expected, "one pass over " + problem);

  Memory copy = before;
  for (const Plan& plan : plan_roll(view)) {
    const char* source = before.bytes.data() + before.origin;
    cpu::rolled_copy(copy.data(), source, plan, workers);
  }
  expect(copy.bytes == expected, "rolled copy of " + problem);
}

void test_interleaved_strides(Random& random) {
  View view = random_tangled_view(random);
  for (Dim& dim : view.dims) {
    dim.shift = random.between(0, dim.size - 1);
  }
  if (self_overlap(view) == Overlap::kNo) {
    test_kernels(random, view);
  }
}

void test_flat_roll(Random& random) {
  const View view = random_view(random, random_bytes(random), true);
  const int64_t shift = random.one_in(2)
      ? static_cast<int64_t>(random.engine())
      : random_shift(random, element_count(view));
  Memory memory(random, view, 0);
  const std::vector<char> expected = memory.rolled_flat(view, shift);
  cpu::roll(
      memory.data(),
      plan_flat_roll(view, shift),
      random.one_in(2) ? Algorithm::kAuto : Algorithm::kReversal,
      random_workers(random));
  expect(
      memory.bytes == expected,
      "flat roll by " + std::to_string(shift) + " of " + describe(view));
}

// Columns too tall for the scratch, which random views seldom have.
View tall_columns(Random& random) {
  const int64_t width = random.pick({1, 2, 4, 8, 16});
  const int64_t columns =
      random.between(4, random.pick({70, 70, 600}) / width + 4);
  const int64_t rows = (random.pick({4000, 4096, 8000}) +
                        random.pick({0, 48, random.between(0, 999)})) *
      std::max<int64_t>(64 / (columns * width), 1);
  const int64_t step = width * (width < 8 && random.one_in(5) ? 2 : 1);
  return {
      width,
      {{rows, columns * step + random.pick({0, 0, 16}), 0},
       {columns, step, 0}}};
}

// Each column has its own shift, and many lie at the ends of tiles and tail.
void test_tall_columns(Random& random) {
  const View view = tall_columns(random);
  const Dim rows = view.dims[0];
  Memory memory(random, view, 0);
  std::vector<char> expected = memory.bytes;
  std::vector<int64_t> shifts;
  for (int64_t c = 0; c < view.dims[1].size; ++c) {
    shifts.push_back(
        random.one_in(2) ? random.between(-600, 600)
                         : random.between(0, rows.size));
    for (int64_t row = 0; row < rows.size; ++row) {
      const int64_t to = floor_mod(row + shifts[c], rows.size);
      const int64_t at = c * view.dims[1].stride;
      std::memcpy(
          &expected[at + to * rows.stride],
          &memory.bytes[at + row * rows.stride],
          view.width);
    }
  }
  cpu::roll_each(
      memory.data(),
      reinterpret_cast<const char*>(shifts.data()),
      plan_lines(view, 0, {0, 8}, {8, true}, false),
      random_workers(random));
  expect(memory.bytes == expected, "tall columns of " + describe(view));
}

void test_threads_start_once_in_a_call() {
  static thread_local bool is_new = true;
  std::atomic<int> started = 0;
  std::array<int, 5> runs{};
  CallThreads threads(std::ssize(runs));
  for (int round = 0; round < 50; ++round) {
    threads.workers().run([&](cpu::Share worker) {
      started += std::exchange(is_new, false) ? 1 : 0;
      expect(runs[worker.part]++ == round, "each part runs once in a round");
      std::this_thread::yield();
    });
  }
  expect(started <= 5 && std::ranges::count(runs, 50) == 5, "threads last");
}

void test_batch_of_rows(Random& random) {
  const int64_t width = random.pick({1, 2, 4});
  const int64_t size = random.pick(
      {random.between(2, 9),
       2 * random.up_to(5000),
       random.between(1000, 9000)});
  const int64_t rows = random.between(16, size < 10 ? 9000 : 40);
  const View view{
      width,
      {{rows, (size + random.pick({0, 0, 3})) * width, 0},
       {size, width, random_shift(random, size)}}};
  Memory memory(random, view, 0);
  const std::vector<char> expected = memory.rolled(view);
  cpu::roll(
      memory.data(),
      plan_roll(view),
      algorithm_for(size < 10),
      random_workers(random));
  expect(memory.bytes == expected, "rows of " + describe(view));
}

View dense_view(int64_t width, const std::vector<Dim>& sizes_and_shifts) {
  View view{width, sizes_and_shifts};
  int64_t stride = width;
  for (auto dim = view.dims.rbegin(); dim != view.dims.rend(); ++dim) {
    *dim = {dim->size, stride, floor_mod(dim->shift, dim->size)};
    stride *= dim->size;
  }
  return view;
}

void roll_on_one_worker(
    char* data,
    const Plan& plan,
    Algorithm algorithm,
    char* /*scratch*/) {
  cpu::roll(data, {plan}, algorithm, {});
}

// Called directly, so that small plans get many workers too.
int64_t problems_with_edges = 0;
void test_ranges(Random& random) {
  const cpu::Workers workers = random_workers(random);
  const int64_t rows = random.up_to(3000);
  const int64_t columns = random.pick({1, 1, random.up_to(40)});
  const int64_t small = random.up_to(rows / workers.count / 2 + 1);
  View view = dense_view(
      random.pick({1, 4, 12}),
      {{random.pick({1, 1, 2, 3, 5, 19}), 0, 0},
       {rows, 0, random.pick({small, -small})},
       {columns, 0, random_shift(random, columns)}});
  view.dims[0].stride += random.pick({0, 24});
  Memory memory(random, view, 0);
  const std::vector<char> expected = memory.rolled(view);
  for (const Plan& plan : plan_roll(view)) {
    const cpu::Ranges ranges(plan, Algorithm::kAuto, workers.count);
    if (ranges.fit()) {
      problems_with_edges += ranges.edge_bytes() > 0 ? 1 : 0;
      std::vector<char> scratch(workers.count * ranges.scratch_bytes());
      ranges.roll(memory.data(), workers, scratch.data(), roll_on_one_worker);
      expect(memory.bytes == expected, "ranges of " + describe(view));
    }
  }
}

// All parts are whole numbers of edges, or all but one, or none.
void test_edges_of_several_strips() {
  Random random(0);
  constexpr int64_t kEdge = 530001;
  for (int i = 0; i < 12; ++i) {
    const int64_t size = 12 * kEdge + std::array{0, 1, 80000}[i % 3];
    const View view = dense_view(
        1, {{i < 6 ? 1 : 2, 0, 0}, {size, 0, i % 2 == 0 ? kEdge : -kEdge}});
    Memory memory(random, view, 0);
    const std::vector<char> expected = memory.rolled(view);
    const std::vector<Plan> plans = plan_roll(view);
    expect(
        cpu::Ranges(plans[0], Algorithm::kAuto, 3).edge_bytes() >
            2 * cpu::kMaxScratchBytes,
        "the edges take several strips");
    cpu::roll(memory.data(), plans, Algorithm::kAuto, {3, on_threads});
    expect(memory.bytes == expected, "long edges of " + describe(view));
  }
}

void test_planes(Random& random) {
  const int64_t width = random.pick({1, 2, 3, 4, 4, 8});
  const int64_t rows = random.up_to(70);
  const int64_t columns = random.between(1, random.pick({9, 32, 260 / width}));
  const View view = dense_view(
      width,
      {{random.between(4, 9) +
            random.pick({20000, 100000}) / (width * rows * columns),
        0,
        0},
       {rows, 0, random_shift(random, rows)},
       {columns, 0, random_shift(random, columns)}});
  Memory memory(random, view, random.between(0, 9));
  const std::vector<char> expected = memory.rolled(view);
  const Algorithm algorithm = algorithm_for(random.one_in(2));
  cpu::roll(memory.data(), plan_roll(view), algorithm, random_workers(random));
  expect(memory.bytes == expected, "planes of " + describe(view));
}

// Elements hold their own indices, and tasks run in turn, so a comparison after
// each shows what it wrote. An element *leaves* if a worker writes it who does
// not own both its old and its new place, as at::parallel_for divides them.
struct Census {
  std::vector<int32_t> now;
  std::vector<int32_t> before;
  std::vector<bool> has_left;
  int64_t range = 1;
};
Census census;

void counting(int64_t count, const std::function<void(int64_t)>& task) {
  for (int64_t worker = 0; worker < count; ++worker) {
    task(worker);
    for (int64_t i = 0; i < std::ssize(census.now); ++i) {
      if (const int32_t value = census.now[i]; value != census.before[i]) {
        census.before[i] = value;
        if (i / census.range != worker || value / census.range != worker) {
          census.has_left[value] = true;
        }
      }
    }
  }
}

void count_leaving_bytes() {
  const std::vector<std::vector<Dim>> problems = {
      {{4000000, 0, 12345}},
      {{8000, 0, -5}, {512, 0, 0}},
      {{3, 0, 0}, {11000, 0, -16}, {128, 0, 0}},
      {{2000, 0, 7}, {2001, 0, 11}},
      {{3, 0, 0}, {300, 0, -3}, {50, 0, -3}, {96, 0, 0}},
      {{21001, 0, 0}, {14, 0, 3}, {14, 0, 3}}};
  for (const auto& dims : problems) {
    for (const int64_t workers : {2, 8, 24, 64}) {
      const View view = dense_view(4, dims);
      const int64_t count = element_count(view);
      census.now.resize(count);
      std::iota(census.now.begin(), census.now.end(), 0);
      census.before = census.now;
      census.has_left.assign(count, false);
      census.range = (count + workers - 1) / workers;
      char* data = reinterpret_cast<char*>(census.now.data());
      cpu::roll(data, plan_roll(view), Algorithm::kAuto, {workers, counting});
      int64_t least = 0;
      for (int64_t i = 0; i < count; ++i) {
        least += census.now[i] / census.range != i / census.range ? 1 : 0;
      }
      const int64_t left = std::ranges::count(census.has_left, true);
      const double percent = 100.0 / static_cast<double>(count);
      std::printf(
          "%5.2f%% leave, and %5.2f%% must, on %2d workers: %s\n",
          percent * static_cast<double>(left),
          percent * static_cast<double>(least),
          static_cast<int>(workers),
          describe(view).c_str());
      // A range is cut at a whole row or plane, and not within one.
      expect(least <= left && left <= least + count / 64, "few bytes leave");
    }
  }
}

void test_roll_each(Random& random) {
  const View view = random_view(random, random_bytes(random), false);
  Memory memory(random, view, 0);
  const LinesProblem problem(random, view, memory);
  cpu::roll_each(
      memory.data(),
      problem.shifts.data(),
      problem.plan,
      random_workers(random));
  expect(memory.bytes == problem.expected, "roll_each of " + describe(view));
}

} // namespace
} // namespace torch_roll_inplace::testing

int main(int argc, char** argv) {
  using namespace torch_roll_inplace::testing;
  expect(argc == 2, "usage: test_cpu PROBLEMS");
  test_paper_example();
  test_plan_is_canonical();
  test_scratch_is_bounded();
  test_threads_start_once_in_a_call();
  test_edges_of_several_strips();
  const int64_t problems = std::strtoll(argv[1], nullptr, 10);
  for (int64_t seed = 0; seed < problems; ++seed) {
    Random random(seed);
    test_overlap(random);
    test_cycles(random);
    test_cutter(random);
    test_interleaved_strides(random);
    test_planes(random);
    test_kernels(random, random_view(random, random_bytes(random), true));
    if (seed % 4 == 0) {
      test_flat_roll(random);
      test_ranges(random);
      test_batch_of_rows(random);
      test_roll_each(random);
    }
    if (seed % 16 == 0) {
      test_tall_columns(random);
    }
  }
  if (problems == 0) {
    count_leaving_bytes();
  }
  expect(problems_with_edges >= problems / 20, "enough problems have edges");
  std::printf("passed with %s loops\n", torch_roll_inplace::cpu::loops().name);
}
