# ns ns2.tcl SCENARIO.tcl
#
#   sources -- router =+= path 0 =+- sink
#                      += path 1 =+
#
# The scenario sets `duration`, `warmup`, `agent`, `receiver`, `segment`, `window`, `initial`,
# `jitter`, `measure`, `links` {rate delay buffer} and `flows` {start segments extra path}.
# A flow ends at the far side of its path, unless that is -1. Then it is dealt over all paths
# packet by packet, and the nth such flow is acknowledged over the nth path, in turn.
source [lindex $argv 0]

Agent/TCP set packetSize_ $segment
Agent/TCP set window_ $window
Agent/TCP set windowInit_ $initial
Agent/TCP set rtxcur_init_ 1.0
Agent/TCP set overhead_ $jitter
Agent/TCPSink/DelAck set interval_ 40ms

set ns [new Simulator]
set router [$ns node]
set sink [$ns node]

proc wire {from to out back} {
    global ns
    $ns simplex-link $from $to 1000Gb $out DropTail
    $ns simplex-link $to $from 1000Gb $back DropTail
    $ns queue-limit $from $to 1000000
    $ns queue-limit $to $from 1000000
}

set ends {}
foreach link $links {
    lassign $link rate delay buffer
    set end [$ns node]
    lappend ends $end
    $ns simplex-link $router $end $rate $delay DropTail
    $ns simplex-link $end $router 1000Gb $delay DropTail
    $ns queue-limit $router $end $buffer
    $ns queue-limit $end $router 1000000
    if {$measure} {
        set monitor($end) [$ns monitor-queue $router $end ""]
        set waits($end) [new Samples]
        $monitor($end) set-delay-samples $waits($end)
    }
}

set senders {}
set splitting 0
foreach flow $flows {
    lassign $flow start segments extra path
    set kind [list $extra [expr {$path < 0 ? $splitting % [llength $ends] : 0}]]
    incr splitting [expr {$path < 0}]
    if {![info exists sources($kind)]} {
        set sources($kind) [$ns node]
        wire $sources($kind) $router 0 $extra
    }
    set tcp [new Agent/TCP/$agent]
    set acks [new Agent/$receiver]
    $ns attach-agent $sources($kind) $tcp
    $ns attach-agent [expr {$path < 0 ? $sink : [lindex $ends $path]}] $acks
    $ns connect $tcp $acks
    $ns at $start "$tcp advanceby $segments"
    if {$agent eq "Linux"} { $ns at 0 "$tcp select_ca cubic" }
    set began($tcp) $start
    lappend senders $tcp
}

proc deal_packets {} {
    global ns router sink ends sources
    set dealer [new Classifier/MultiPath]
    foreach end $ends { $dealer installNext [[$ns link $router $end] head] }
    [$router entry] install [$sink id] $dealer
    foreach kind [array names sources] {
        set back [$ns link $sink [lindex $ends [lindex $kind 1]]]
        [$sink entry] install [$sources($kind) id] [$back head]
    }
}

if {$splitting} {
    foreach end $ends { wire $end $sink 0 0 }
    $ns at 0 deal_packets
}

Agent/TCP instproc done {} {
    global ns began
    puts "completion [expr {[$ns now] - $began($self)}]"
}

# Counters since the start. Delays are those in the queue alone.
proc report {} {
    global senders ends monitor waits measure
    foreach tcp $senders { puts "flow [expr {max([$tcp set ack_], 0)}] [$tcp set ndatapack_]" }
    if {!$measure} return
    foreach end $ends {
        set count [$waits($end) cnt]
        set waited [expr {$count ? $count * [$waits($end) mean] : 0}]
        puts "path [$monitor($end) set parrivals_] [$monitor($end) set pdrops_] $count $waited"
    }
}

$ns at $warmup report
$ns at $duration "report; exit 0"
$ns run
