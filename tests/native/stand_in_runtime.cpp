// Preloaded in place of the CUDA runtime and driver, so that torch finds two
// GPUs whose memory is the host's. No kernel runs, not even torch's own. The
// launches of our library are recorded.
//
// Every status is an int, of which 0 is success, and every handle a pointer.
#include <cuda_runtime_api.h>

#include <cstdint>
#include <cstdlib>
#include <cstring>
#include <mutex>
#include <vector>

namespace {

constexpr size_t kMemoryBytes = size_t{16} << 30;
constexpr size_t kAlignment = 512;

thread_local int device_of_torch = 0;
thread_local int device_of_library = 0;
std::mutex mutex;
std::vector<int64_t> launches;

template <typename Handle>
cudaError_t new_handle(Handle* handle) {
  *handle = reinterpret_cast<Handle>(new char);
  return cudaSuccess;
}

template <typename Value>
cudaError_t answer(Value* result, Value value) {
  *result = value;
  return cudaSuccess;
}

cudaError_t after(int& successes, int error) {
  const bool fails = error != 0 && successes-- <= 0;
  return fails ? static_cast<cudaError_t>(error) : cudaSuccess;
}

} // namespace

#define SUCCEEDS(name, ...)       \
  cudaError_t name(__VA_ARGS__) { \
    return cudaSuccess;           \
  }

extern "C" {

// What the tests set and read.
int stand_in_launch_error = 0;
int stand_in_launches_before_error = 0;
int stand_in_load_error = 0;
int stand_in_loads_before_error = 0;
int stand_in_device_without_code = -1;
int stand_in_has_no_texts = 0;
const char* (*stand_in_real_error_string)(cudaError_t) = nullptr;
int stand_in_devices_set = 0; // by our library
// Runtimes share a thread's context, and with it the device. This parts them.
int stand_in_hides_torchs_device = 0;

// Moves the records to `rows`, and returns how many numbers they are.
int64_t stand_in_take_launches(int64_t* rows) {
  const std::lock_guard lock(mutex);
  std::memcpy(rows, launches.data(), launches.size() * sizeof(int64_t));
  const auto count = static_cast<int64_t>(launches.size());
  launches.clear();
  return count;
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
    const void*,
    dim3 blocks,
    dim3,
    void** arguments,
    size_t,
    cudaStream_t stream) {
  const std::lock_guard lock(mutex);
  int64_t data = 0; // the first member of every kernel
  std::memcpy(&data, arguments[0], sizeof(data));
  const auto queue = reinterpret_cast<int64_t>(stream);
  launches.insert(
      launches.end(),
      {device_of_torch, device_of_library, queue, data, blocks.x});
  return after(stand_in_launches_before_error, stand_in_launch_error);
}

// The driver, which is too old for the runtime that is linked into the library.
int cuDriverGetVersion(int* version) {
  return answer(version, 11000);
}
int cuDevicePrimaryCtxGetState(int, unsigned* flags, int* is_active) {
  return answer(flags, 0U) | answer(is_active, 1);
}
int cuCtxGetCurrent(void** context) {
  return answer<void*>(context, &mutex);
}

// What torch asks of its runtime.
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
cudaError_t cudaGetDeviceProperties(cudaDeviceProp* properties, int) {
  *properties = {};
  std::memcpy(properties->name, "stand-in", sizeof("stand-in"));
  properties->major = 8;
  properties->totalGlobalMem = kMemoryBytes;
  properties->multiProcessorCount = 100;
  properties->warpSize = 32;
  properties->sharedMemPerBlock = size_t{48} << 10;
  properties->maxThreadsPerBlock = 1024;
  properties->maxThreadsPerMultiProcessor = 2048;
  for (int i = 0; i < 3; ++i) {
    properties->maxThreadsDim[i] = 1024;
    properties->maxGridSize[i] = 65535;
  }
  return cudaSuccess;
}
cudaError_t cudaMemGetInfo(size_t* available, size_t* total) {
  *total = kMemoryBytes;
  return answer(available, kMemoryBytes);
}
cudaError_t cudaMalloc(void** memory, size_t bytes) {
  return answer(memory, std::aligned_alloc(kAlignment, bytes));
}
cudaError_t cudaFree(void* memory) {
  std::free(memory);
  return cudaSuccess;
}
cudaError_t cudaHostAlloc(void** memory, size_t bytes, unsigned) {
  return cudaMalloc(memory, bytes + kAlignment - bytes % kAlignment);
}
cudaError_t cudaMemcpyAsync(
    void* to,
    const void* from,
    size_t bytes,
    cudaMemcpyKind,
    cudaStream_t) {
  std::memmove(to, from, bytes);
  return cudaSuccess;
}
cudaError_t cudaMemsetAsync(void* to, int value, size_t bytes, cudaStream_t) {
  std::memset(to, value, bytes);
  return cudaSuccess;
}
cudaError_t cudaDeviceGetStreamPriorityRange(int* lowest, int* highest) {
  *highest = -1;
  return answer(lowest, 0);
}
cudaError_t cudaStreamCreateWithPriority(cudaStream_t* stream, unsigned, int) {
  return new_handle(stream);
}
cudaError_t cudaEventCreateWithFlags(cudaEvent_t* event, unsigned) {
  return new_handle(event);
}
cudaError_t cudaStreamIsCapturing(
    cudaStream_t,
    cudaStreamCaptureStatus* status) {
  return answer(status, cudaStreamCaptureStatusNone);
}
cudaError_t cudaStreamGetCaptureInfo(
    cudaStream_t stream,
    cudaStreamCaptureStatus* status,
    unsigned long long*,
    cudaGraph_t*,
    const cudaGraphNode_t**,
    const cudaGraphEdgeData**,
    size_t*) {
  return cudaStreamIsCapturing(stream, status);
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
SUCCEEDS(cudaGetLastError, void)
SUCCEEDS(cudaPeekAtLastError, void)
SUCCEEDS(cudaDeviceSynchronize, void)
SUCCEEDS(cudaStreamSynchronize, cudaStream_t)
SUCCEEDS(cudaStreamWaitEvent, cudaStream_t, cudaEvent_t, unsigned)
SUCCEEDS(cudaEventRecord, cudaEvent_t, cudaStream_t)
SUCCEEDS(cudaEventRecordWithFlags, cudaEvent_t, cudaStream_t, unsigned)
SUCCEEDS(cudaEventQuery, cudaEvent_t)
SUCCEEDS(cudaEventDestroy, cudaEvent_t)
SUCCEEDS(cudaFuncGetAttributes, cudaFuncAttributes*, const void*)
SUCCEEDS(
    cudaLaunchKernel,
    const void*,
    dim3,
    dim3,
    void**,
    size_t,
    cudaStream_t)
SUCCEEDS(__cudaGetKernel, void*, const void*)
SUCCEEDS(__cudaLaunchKernel, void*, dim3, dim3, void**, size_t, cudaStream_t)
SUCCEEDS(__cudaPushCallConfiguration, dim3, dim3, size_t, void*)
SUCCEEDS(__cudaPopCallConfiguration, dim3*, dim3*, size_t*, void*)

} // extern "C"
