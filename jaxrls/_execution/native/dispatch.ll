; What every program's handler calls: it reads XLA's call frame, and shares the work out among the
; threads of XLA's pool. The types are those of version 0.3 of xla/ffi/api/c_api.h. Each begins
; with its own size and a list of extensions, and later versions only add fields at the end.

%Version = type { i64, ptr, i32, i32 }            ; major, minor
%Api = type { i64, ptr, %Version, ptr, [13 x ptr] }  ; 0 makes an error, 2 destroys one,
                                                  ; 11 schedules a task, 12 counts the threads
%List = type { i64, ptr, i64, ptr, ptr }          ; length, kinds, buffers
%Frame = type { i64, ptr, ptr, ptr, i32, %List, %List }  ; api, context, stage, arguments, results
%Buffer = type { i64, ptr, i32, ptr }             ; type, data
%Extension = type { i64, i32, ptr, ptr }          ; size, kind, next, metadata

; A task may start after the call has returned, so the last to let go of the job frees it.
; 0 the next unit, 1 units done, 2 holders, 3 workers so far, 4 units, 5 the function that does
; a unit, 6 scratch, 7 its bytes for each worker, 8 the buffers' data
%Job = type { i64, i64, i64, i64, i64, ptr, ptr, i64, [0 x ptr] }

@unknown = private constant [48 x i8] c"jaxrls: unknown call frame; set JAXRLS_NATIVE=0\00"
@exhausted = private constant [22 x i8] c"jaxrls: out of memory\00"

declare ptr @malloc(i64)
declare void @free(ptr)
declare i32 @jaxrls_yield()
declare i32 @jaxrls_advise(ptr, i64, i32)

define ptr @jaxrls_dispatch(ptr %frame, ptr %unit, i64 %arguments, i64 %results, i64 %units, i64 %workers, i64 %bytes, ptr %sizes) {
start:
  %extension.at = getelementptr %Frame, ptr %frame, i32 0, i32 1
  %extension = load ptr, ptr %extension.at
  %extended = icmp ne ptr %extension, null
  br i1 %extended, label %inspect, label %check
inspect:
  %kind.at = getelementptr %Extension, ptr %extension, i32 0, i32 1
  %kind = load i32, ptr %kind.at
  %asks = icmp eq i32 %kind, 1
  br i1 %asks, label %describe, label %check
describe:
  %metadata.at = getelementptr %Extension, ptr %extension, i32 0, i32 3
  %metadata = load ptr, ptr %metadata.at
  %version.at = getelementptr i64, ptr %metadata, i32 1
  store %Version { i64 24, ptr null, i32 0, i32 3 }, ptr %version.at
  ret ptr null
check:
  %api.at = getelementptr %Frame, ptr %frame, i32 0, i32 2
  %api = load ptr, ptr %api.at
  %frame.size = load i64, ptr %frame
  %api.size = load i64, ptr %api
  %frame.whole = icmp uge i64 %frame.size, 120
  %api.whole = icmp uge i64 %api.size, 152
  %whole = and i1 %frame.whole, %api.whole
  br i1 %whole, label %count, label %refuse
count:
  %in = getelementptr %Frame, ptr %frame, i32 0, i32 5
  %out = getelementptr %Frame, ptr %frame, i32 0, i32 6
  %in.right = call i1 @has_length(ptr %in, i64 %arguments)
  %out.right = call i1 @has_length(ptr %out, i64 %results)
  %right = and i1 %in.right, %out.right
  br i1 %right, label %allocate, label %refuse
refuse:
  %refusal = call ptr @error(ptr %api, ptr @unknown, i32 9)
  ret ptr %refusal
allocate:
  %buffers = add i64 %arguments, %results
  %end = getelementptr %Job, ptr null, i32 0, i32 8, i64 %buffers
  %size = ptrtoint ptr %end to i64
  %job = call ptr @malloc(i64 %size)
  %failed = icmp eq ptr %job, null
  br i1 %failed, label %fail, label %fill
fail:
  %failure = call ptr @error(ptr %api, ptr @exhausted, i32 8)
  ret ptr %failure
fill:
  %in.data = getelementptr %Job, ptr %job, i32 0, i32 8, i64 0
  %out.data = getelementptr ptr, ptr %in.data, i64 %arguments
  call void @take_data(ptr %in, ptr %in.data, i64 %arguments)
  call void @take_data(ptr %out, ptr %out.data, i64 %results)
  call void @ask_for_huge_pages(ptr %out.data, ptr %sizes, i64 %results)
  ; The last result is the scratch.
  %past = getelementptr ptr, ptr %out.data, i64 %results
  %scratch.at = getelementptr ptr, ptr %past, i64 -1
  %scratch = load ptr, ptr %scratch.at
  %job.0 = insertvalue %Job { i64 0, i64 0, i64 1, i64 0, i64 0, ptr null, ptr null, i64 0, [0 x ptr] poison }, i64 %units, 4
  %job.1 = insertvalue %Job %job.0, ptr %unit, 5
  %job.2 = insertvalue %Job %job.1, ptr %scratch, 6
  %job.3 = insertvalue %Job %job.2, i64 %bytes, 7
  store %Job %job.3, ptr %job
  %context.at = getelementptr %Frame, ptr %frame, i32 0, i32 3
  %context = load ptr, ptr %context.at
  call void @ask_for_help(ptr %api, ptr %context, ptr %job, i64 %workers)
  call void @work(ptr %job)
  br label %wait
wait:
  ; Every unit has been taken by now, so this never waits for a task that has not started.
  %done.at = getelementptr %Job, ptr %job, i32 0, i32 1
  %done = load atomic i64, ptr %done.at acquire, align 8
  %finished = icmp eq i64 %done, %units
  br i1 %finished, label %leave, label %pause
pause:
  call i32 @jaxrls_yield()
  br label %wait
leave:
  call void @let_go(ptr %job)
  ret ptr null
}

define private i1 @has_length(ptr %list, i64 %wanted) {
  %length.at = getelementptr %List, ptr %list, i32 0, i32 2
  %length = load i64, ptr %length.at
  %same = icmp eq i64 %length, %wanted
  ret i1 %same
}

define private void @take_data(ptr %list, ptr %into, i64 %length) {
start:
  %buffers.at = getelementptr %List, ptr %list, i32 0, i32 4
  %buffers = load ptr, ptr %buffers.at
  br label %test
test:
  %i = phi i64 [0, %start], [%next, %take]
  %more = icmp slt i64 %i, %length
  br i1 %more, label %take, label %leave
take:
  %buffer.at = getelementptr ptr, ptr %buffers, i64 %i
  %buffer = load ptr, ptr %buffer.at
  %data.at = getelementptr %Buffer, ptr %buffer, i32 0, i32 3
  %data = load ptr, ptr %data.at
  %place = getelementptr ptr, ptr %into, i64 %i
  store ptr %data, ptr %place
  %next = add i64 %i, 1
  br label %test
leave:
  ret void
}

; Faulting a large result in, page by page, can take longer than working it out. So advise the
; system, as NumPy does, for each whose size is not given as zero. The advice may be ignored.
define private void @ask_for_huge_pages(ptr %data, ptr %sizes, i64 %results) {
start:
  br label %test
test:
  %i = phi i64 [0, %start], [%next, %step]
  %size.at = getelementptr i64, ptr %sizes, i64 %i
  %size = load i64, ptr %size.at
  %large = icmp ne i64 %size, 0
  br i1 %large, label %advise, label %step
advise:
  %first.at = getelementptr ptr, ptr %data, i64 %i
  %first = load i64, ptr %first.at
  %past = add i64 %first, %size
  %later = add i64 %first, 65535
  %from = and i64 %later, -65536
  %to = and i64 %past, -65536
  %length = sub i64 %to, %from
  %pages = inttoptr i64 %from to ptr
  call i32 @jaxrls_advise(ptr %pages, i64 %length, i32 14)
  br label %step
step:
  %next = add i64 %i, 1
  %more = icmp slt i64 %next, %results
  br i1 %more, label %test, label %leave
leave:
  ret void
}

; Schedule a task for each worker but this one. If there is no pool, this one does it all.
define private void @ask_for_help(ptr %api, ptr %context, ptr %job, i64 %workers) {
start:
  %request = alloca { i64, ptr, ptr, ptr, ptr }
  %request.0 = insertvalue { i64, ptr, ptr, ptr, ptr } { i64 40, ptr null, ptr null, ptr @task, ptr null }, ptr %context, 2
  %request.1 = insertvalue { i64, ptr, ptr, ptr, ptr } %request.0, ptr %job, 4
  store { i64, ptr, ptr, ptr, ptr } %request.1, ptr %request
  %holders = getelementptr %Job, ptr %job, i32 0, i32 2
  br label %test
test:
  %i = phi i64 [1, %start], [%next, %schedule]
  %more = icmp slt i64 %i, %workers
  br i1 %more, label %schedule, label %leave
schedule:
  atomicrmw add ptr %holders, i64 1 acq_rel
  %error = call ptr @call(ptr %api, i64 11, ptr %request)
  %next = add i64 %i, 1
  %scheduled = icmp eq ptr %error, null
  br i1 %scheduled, label %test, label %give_up
give_up:
  call void @let_go(ptr %job)
  %notice = insertvalue { i64, ptr, ptr } { i64 24, ptr null, ptr null }, ptr %error, 2
  store { i64, ptr, ptr } %notice, ptr %request
  call ptr @call(ptr %api, i64 2, ptr %request)
  br label %leave
leave:
  ret void
}

define private void @task(ptr %job) {
  call void @work(ptr %job)
  call void @let_go(ptr %job)
  ret void
}

; Take units until there are none left.
define private void @work(ptr %job) {
start:
  %workers = getelementptr %Job, ptr %job, i32 0, i32 3
  %worker = atomicrmw add ptr %workers, i64 1 monotonic
  %fixed.at = getelementptr %Job, ptr %job, i32 0, i32 4
  %fixed = load { i64, ptr, ptr, i64 }, ptr %fixed.at
  %units = extractvalue { i64, ptr, ptr, i64 } %fixed, 0
  %unit = extractvalue { i64, ptr, ptr, i64 } %fixed, 1
  %scratch = extractvalue { i64, ptr, ptr, i64 } %fixed, 2
  %bytes = extractvalue { i64, ptr, ptr, i64 } %fixed, 3
  %offset = mul i64 %worker, %bytes
  %own = getelementptr i8, ptr %scratch, i64 %offset
  %done = getelementptr %Job, ptr %job, i32 0, i32 1
  %data = getelementptr %Job, ptr %job, i32 0, i32 8
  br label %take
take:
  %i = atomicrmw add ptr %job, i64 1 monotonic
  %more = icmp slt i64 %i, %units
  br i1 %more, label %run, label %leave
run:
  call void %unit(ptr %data, ptr %own, i64 %i)
  atomicrmw add ptr %done, i64 1 release
  br label %take
leave:
  ret void
}

define private void @let_go(ptr %job) {
start:
  %holders = getelementptr %Job, ptr %job, i32 0, i32 2
  %before = atomicrmw sub ptr %holders, i64 1 acq_rel
  %last = icmp eq i64 %before, 1
  br i1 %last, label %free, label %leave
free:
  call void @free(ptr %job)
  br label %leave
leave:
  ret void
}

define private ptr @error(ptr %api, ptr %message, i32 %code) {
  %request = alloca { i64, ptr, ptr, i32 }
  %request.0 = insertvalue { i64, ptr, ptr, i32 } { i64 32, ptr null, ptr null, i32 0 }, ptr %message, 2
  %request.1 = insertvalue { i64, ptr, ptr, i32 } %request.0, i32 %code, 3
  store { i64, ptr, ptr, i32 } %request.1, ptr %request
  %error = call ptr @call(ptr %api, i64 0, ptr %request)
  ret ptr %error
}

define private ptr @call(ptr %api, i64 %number, ptr %request) {
  %function.at = getelementptr %Api, ptr %api, i32 0, i32 4, i64 %number
  %function = load ptr, ptr %function.at
  %result = call ptr %function(ptr %request)
  ret ptr %result
}
