// Preloaded in place of the CUDA runtime and driver, so that torch finds two
// H100s whose memory is the host's. No kernel runs, not even torch's own. There
// is enough here for Inductor, Triton, cuBLAS and CUDA graphs to go through
// their motions, and stand_in.py makes every other call succeed. The launches
// of our library are recorded, and so are copies and replays of graphs.
//
// Every status is an int, of which 0 is success, and every handle a pointer.
#include <cuda.h>
#include <cuda_runtime_api.h>
#include <sys/mman.h>

#include <cstdint>
#include <cstring>
#include <map>
#include <mutex>
#include <vector>

namespace {

constexpr size_t kMemoryBytes = size_t{80} << 30;
// A size that was read from the device is garbage, and must not fill the host.
constexpr size_t kMaxAllocation = size_t{600} << 20;

enum Kind : int64_t { kRoll, kCopy, kReplay };

struct State {
  std::mutex mutex;
  std::vector<int64_t> events;
  std::map<void*, size_t> allocations;
  std::map<cudaStream_t, unsigned long long> captures; // those under way
  unsigned long long capture_count = 0;
};

// Never destroyed, since torch frees memory during exit.
State& state = *new State;
thread_local int device_of_torch = 0;
thread_local int device_of_library = 0;

template <typename Handle>
cudaError_t new_handle(Handle* handle) {
  *handle = reinterpret_cast<Handle>(new char[64]());
  return cudaSuccess;
}

template <typename Value, typename Given>
cudaError_t answer(Value* result, Given value) {
  if (result != nullptr) {
    *result = static_cast<Value>(value);
  }
  return cudaSuccess;
}

cudaError_t after(int& successes, int error) {
  const bool fails = error != 0 && successes-- <= 0;
  return fails ? static_cast<cudaError_t>(error) : cudaSuccess;
}

unsigned long long capture_of(cudaStream_t stream) {
  const std::lock_guard lock(state.mutex);
  const auto found = state.captures.find(stream);
  return found == state.captures.end() ? 0 : found->second;
}

void record(Kind kind, cudaStream_t stream, const void* data, int64_t size) {
  const bool is_captured = capture_of(stream) != 0;
  const std::lock_guard lock(state.mutex);
  state.events.insert(
      state.events.end(),
      {device_of_torch,
       device_of_library,
       reinterpret_cast<int64_t>(stream),
       reinterpret_cast<int64_t>(data),
       size,
       kind,
       is_captured});
}

// The driver and the runtime number these alike.
int attribute(int name) {
  static const std::map<int, int> of_h100 = {
      {cudaDevAttrMaxThreadsPerBlock, 1024},
      {cudaDevAttrMaxBlockDimX, 1024},
      {cudaDevAttrMaxBlockDimY, 1024},
      {cudaDevAttrMaxBlockDimZ, 64},
      {cudaDevAttrMaxGridDimX, INT32_MAX},
      {cudaDevAttrMaxGridDimY, 65535},
      {cudaDevAttrMaxGridDimZ, 65535},
      {cudaDevAttrMaxSharedMemoryPerBlock, 48 << 10},
      {cudaDevAttrMaxSharedMemoryPerBlockOptin, 227 << 10},
      {cudaDevAttrMaxSharedMemoryPerMultiprocessor, 228 << 10},
      {cudaDevAttrWarpSize, 32},
      {cudaDevAttrMaxRegistersPerBlock, 65536},
      {cudaDevAttrMaxRegistersPerMultiprocessor, 65536},
      {cudaDevAttrClockRate, 1980000},
      {cudaDevAttrMemoryClockRate, 2619000},
      {cudaDevAttrGlobalMemoryBusWidth, 5120},
      {cudaDevAttrMultiProcessorCount, 132},
      {cudaDevAttrMaxThreadsPerMultiProcessor, 2048},
      {cudaDevAttrMaxBlocksPerMultiprocessor, 32},
      {cudaDevAttrL2CacheSize, 50 << 20},
      {cudaDevAttrComputeCapabilityMajor, 9}};
  const auto found = of_h100.find(name);
  return found == of_h100.end() ? 0 : found->second;
}

CUresult in_driver(cudaError_t /*success*/) {
  return CUDA_SUCCESS;
}

} // namespace

extern "C" {

// What the tests set and read.
int stand_in_launch_error = 0;
int stand_in_launches_before_error = 0;
int stand_in_load_error = 0;
int stand_in_loads_before_error = 0;
int stand_in_device_without_code = -1;
int stand_in_has_no_texts = 0;
const char* (*stand_in_real_error_string)(cudaError_t) = nullptr;
const void* stand_in_last_kernel = nullptr;
int stand_in_devices_set = 0; // by our library
// Runtimes share a thread's context, and with it the device. This parts them.
int stand_in_hides_torchs_device = 0;

// Moves the records to `rows` unless that is null, and returns how many numbers
// they are.
int64_t stand_in_take_events(int64_t* rows) {
  const std::lock_guard lock(state.mutex);
  const size_t count = state.events.size();
  if (rows != nullptr) {
    std::memcpy(rows, state.events.data(), count * sizeof(int64_t));
    state.events.clear();
  }
  return static_cast<int64_t>(count);
}

// The calls that our library makes, to be put into its table.
cudaError_t stand_in_get_device(int* device) {
  return answer(device, device_of_library);
}

cudaError_t stand_in_set_device(int device) {
  ++stand_in_devices_set;
  return answer(&device_of_library, device);
}

const char* stand_in_error_string(cudaError_t error) {
  return stand_in_has_no_texts != 0 ? nullptr
                                    : stand_in_real_error_string(error);
}

cudaError_t stand_in_get_attributes(cudaFuncAttributes*, const void*) {
  return device_of_library == stand_in_device_without_code
      ? cudaErrorNoKernelImageForDevice
      : after(stand_in_loads_before_error, stand_in_load_error);
}

cudaError_t stand_in_launch(
    const void* kernel,
    dim3 blocks,
    dim3,
    void** arguments,
    size_t,
    cudaStream_t stream) {
  stand_in_last_kernel = kernel;
  // The data's address is the first member of every kernel.
  record(kRoll, stream, *static_cast<void**>(arguments[0]), blocks.x);
  return after(stand_in_launches_before_error, stand_in_launch_error);
}

// The driver, which is too old for the runtime that is linked into the library.
CUresult cuDriverGetVersion(int* version) {
  return in_driver(answer(version, 11000));
}
CUresult cuDevicePrimaryCtxGetState(int, unsigned* flags, int* is_active) {
  answer(flags, 0);
  return in_driver(answer(is_active, 1));
}
CUresult cuCtxGetCurrent(CUcontext* context) {
  return in_driver(answer(context, reinterpret_cast<CUcontext>(&state)));
}
CUresult cuCtxGetDevice(int* device) {
  return in_driver(answer(device, device_of_torch));
}
CUresult cuDeviceGet(int* device, int index) {
  return in_driver(answer(device, index));
}
CUresult cuDeviceGetAttribute(int* value, CUdevice_attribute name, int) {
  return in_driver(answer(value, attribute(name)));
}
CUresult cuModuleLoad(CUmodule* module, const char*) {
  return in_driver(new_handle(module));
}
CUresult cuModuleLoadData(CUmodule* module, const void*) {
  return in_driver(new_handle(module));
}
CUresult cuModuleGetFunction(CUfunction* function, CUmodule, const char*) {
  return in_driver(new_handle(function));
}
CUresult cuFuncGetAttribute(int* value, CUfunction_attribute name, CUfunction) {
  const int registers = name == CU_FUNC_ATTRIBUTE_NUM_REGS ? 32 : 0;
  const bool of_threads = name == CU_FUNC_ATTRIBUTE_MAX_THREADS_PER_BLOCK;
  return in_driver(answer(value, of_threads ? 1024 : registers));
}
CUresult cuPointerGetAttribute(void* to, CUpointer_attribute, CUdeviceptr at) {
  return in_driver(answer(static_cast<CUdeviceptr*>(to), at));
}

// cuBLAS. torch gives each handle a workspace.
int cublasCreate_v2(void** handle) {
  return new_handle(handle);
}
int cublasLtCreate(void** handle) {
  return new_handle(handle);
}
int cublasLtMatmulAlgoGetHeuristic(
    void*,
    void*,
    void*,
    void*,
    void*,
    void*,
    void*,
    int,
    void* result,
    int* count) {
  constexpr size_t kResultBytes = 96;
  std::memset(result, 0, kResultBytes);
  return answer(count, 1);
}

// Devices.
cudaError_t cudaGetDeviceCount(int* count) {
  return answer(count, 2);
}
cudaError_t cudaGetDevice(int* device) {
  return answer(device, device_of_torch);
}
cudaError_t cudaSetDevice(int device) {
  device_of_library = stand_in_hides_torchs_device ? -1 : device;
  return answer(&device_of_torch, device);
}
cudaError_t cudaDriverGetVersion(int* version) {
  return answer(version, CUDART_VERSION);
}
cudaError_t cudaRuntimeGetVersion(int* version) {
  return answer(version, CUDART_VERSION);
}
cudaError_t cudaDeviceGetAttribute(int* value, cudaDeviceAttr name, int) {
  return answer(value, attribute(name));
}
cudaError_t cudaGetDeviceProperties(cudaDeviceProp* properties, int) {
  cudaDeviceProp& all = *properties = {};
  std::memcpy(all.name, "stand-in", sizeof("stand-in"));
  all.totalGlobalMem = kMemoryBytes;
  all.major = attribute(cudaDevAttrComputeCapabilityMajor);
  all.l2CacheSize = attribute(cudaDevAttrL2CacheSize);
  all.multiProcessorCount = attribute(cudaDevAttrMultiProcessorCount);
  all.warpSize = attribute(cudaDevAttrWarpSize);
  all.sharedMemPerBlock = attribute(cudaDevAttrMaxSharedMemoryPerBlock);
  all.sharedMemPerBlockOptin =
      attribute(cudaDevAttrMaxSharedMemoryPerBlockOptin);
  all.sharedMemPerMultiprocessor =
      attribute(cudaDevAttrMaxSharedMemoryPerMultiprocessor);
  all.regsPerBlock = attribute(cudaDevAttrMaxRegistersPerBlock);
  all.regsPerMultiprocessor = all.regsPerBlock;
  all.maxThreadsPerBlock = attribute(cudaDevAttrMaxThreadsPerBlock);
  all.maxThreadsPerMultiProcessor =
      attribute(cudaDevAttrMaxThreadsPerMultiProcessor);
  all.maxBlocksPerMultiProcessor =
      attribute(cudaDevAttrMaxBlocksPerMultiprocessor);
  for (int i = 0; i < 3; ++i) {
    all.maxThreadsDim[i] = attribute(cudaDevAttrMaxBlockDimX + i);
    all.maxGridSize[i] = attribute(cudaDevAttrMaxGridDimX + i);
  }
  return cudaSuccess;
}
cudaError_t cudaGetDriverEntryPointByVersion(
    const char*,
    void** function,
    unsigned,
    unsigned long long,
    cudaDriverEntryPointQueryResult* result) {
  *function = nullptr;
  return answer(result, cudaDriverEntryPointSymbolNotFound);
}

// Memory, whose pages cost nothing until they are touched.
cudaError_t cudaMemGetInfo(size_t* available, size_t* total) {
  *total = kMemoryBytes;
  return answer(available, kMemoryBytes);
}
cudaError_t cudaMalloc(void** memory, size_t bytes) {
  if (bytes > kMaxAllocation) {
    return cudaErrorMemoryAllocation;
  }
  const int kind = MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE;
  *memory = mmap(nullptr, bytes, PROT_READ | PROT_WRITE, kind, -1, 0);
  const std::lock_guard lock(state.mutex);
  state.allocations[*memory] = bytes;
  return cudaSuccess;
}
cudaError_t cudaFree(void* memory) {
  const std::lock_guard lock(state.mutex);
  if (const auto allocation = state.allocations.extract(memory)) {
    munmap(memory, allocation.mapped());
  }
  return cudaSuccess;
}
cudaError_t cudaHostAlloc(void** memory, size_t bytes, unsigned) {
  return cudaMalloc(memory, bytes);
}
cudaError_t cudaMemcpyAsync(
    void* to,
    const void* from,
    size_t bytes,
    cudaMemcpyKind,
    cudaStream_t stream) {
  record(kCopy, stream, to, static_cast<int64_t>(bytes));
  std::memmove(to, from, bytes);
  return cudaSuccess;
}
cudaError_t cudaMemsetAsync(void* to, int value, size_t bytes, cudaStream_t) {
  std::memset(to, value, bytes);
  return cudaSuccess;
}
cudaError_t cudaPointerGetAttributes(cudaPointerAttributes* all, const void*) {
  return answer(all, cudaPointerAttributes{});
}

// Streams and events.
cudaError_t cudaDeviceGetStreamPriorityRange(int* lowest, int* highest) {
  *highest = -1;
  return answer(lowest, 0);
}
cudaError_t cudaStreamCreateWithPriority(cudaStream_t* stream, unsigned, int) {
  return new_handle(stream);
}
cudaError_t cudaStreamSynchronize(cudaStream_t stream) {
  return capture_of(stream) == 0 ? cudaSuccess
                                 : cudaErrorStreamCaptureUnsupported;
}
cudaError_t cudaEventCreateWithFlags(cudaEvent_t* event, unsigned) {
  return new_handle(event);
}
cudaError_t cudaEventElapsedTime(float* ms, cudaEvent_t, cudaEvent_t) {
  return answer(ms, 5); // so long that autotuning repeats little
}

// Graphs.
cudaError_t cudaStreamBeginCapture(cudaStream_t stream, cudaStreamCaptureMode) {
  const std::lock_guard lock(state.mutex);
  state.captures[stream] = ++state.capture_count;
  return cudaSuccess;
}
cudaError_t cudaStreamEndCapture(cudaStream_t stream, cudaGraph_t* graph) {
  const std::lock_guard lock(state.mutex);
  state.captures.erase(stream);
  return new_handle(graph);
}
cudaError_t cudaStreamIsCapturing(
    cudaStream_t stream,
    cudaStreamCaptureStatus* status) {
  return answer(
      status,
      capture_of(stream) == 0 ? cudaStreamCaptureStatusNone
                              : cudaStreamCaptureStatusActive);
}
cudaError_t cudaStreamGetCaptureInfo(
    cudaStream_t stream,
    cudaStreamCaptureStatus* status,
    unsigned long long* number,
    cudaGraph_t* graph,
    const cudaGraphNode_t**,
    const cudaGraphEdgeData**,
    size_t* dependencies) {
  answer(number, capture_of(stream));
  answer(graph, reinterpret_cast<cudaGraph_t>(&state));
  answer(dependencies, 0);
  return cudaStreamIsCapturing(stream, status);
}
cudaError_t cudaGraphGetNodes(cudaGraph_t, cudaGraphNode_t*, size_t* count) {
  return answer(count, 1);
}
cudaError_t cudaGraphInstantiate(
    cudaGraphExec_t* instance,
    cudaGraph_t,
    unsigned long long) {
  return new_handle(instance);
}
cudaError_t cudaGraphInstantiateWithFlags(
    cudaGraphExec_t* instance,
    cudaGraph_t,
    unsigned long long) {
  return new_handle(instance);
}
cudaError_t cudaGraphLaunch(cudaGraphExec_t, cudaStream_t stream) {
  record(kReplay, stream, nullptr, 0);
  return cudaSuccess;
}

// Kernels.
cudaError_t cudaFuncGetAttributes(cudaFuncAttributes* all, const void*) {
  *all = {};
  all->ptxVersion = all->binaryVersion = 90;
  return answer(&all->maxThreadsPerBlock, 1024);
}
cudaError_t cudaOccupancyMaxActiveBlocksPerMultiprocessorWithFlags(
    int* blocks,
    const void*,
    int,
    size_t,
    unsigned) {
  return answer(blocks, 4);
}

} // extern "C"
