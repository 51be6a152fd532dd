//! `plan` and `forecast`.

use crate::{Lab, number, shop};

#[test]
fn a_plan_meets_its_targets_and_a_smaller_disk_would_not() {
    let lab = Lab::with(shop(3000));
    let plan = lab.json("plan trace --offload 80 --max-nodes 6 --node-bandwidth 45kB/s");
    let nodes = number(&plan, "nodes");
    let disk = number(&plan, "disk_size");
    let scenarios = plan["scenarios"].as_array().unwrap();
    assert!(nodes > 2.0 && scenarios.len() == 3, "{plan}");
    assert!(
        scenarios
            .iter()
            .all(|trial| number(trial, "offload") >= 0.8 && number(trial, "peak_node_rate") <= 45e3)
    );

    let fewer = lab.run(&format!(
        "plan trace --offload 80 --max-nodes {} --node-bandwidth 45kB/s",
        nodes - 1.0
    ));
    assert!(fewer.unwrap_err().contains(&format!("even {} nodes", nodes - 1.0)));
    let smaller = lab.run(&format!(
        "plan trace --offload 80 --max-nodes {nodes} --node-bandwidth 45kB/s --max-disk {}",
        disk * 0.6
    ));
    assert!(smaller.is_err(), "{disk}");
    assert!(
        lab.run("plan trace --offload 99 --max-nodes 3")
            .unwrap_err()
            .contains("spare the origin only")
    );
}

#[test]
fn pins_even_out_a_few_hot_objects_whose_names_stay_text() {
    let lines = (0..2000).map(|n| format!("{n},/<b>it's $({}),100000\n", n / 4 % 12));
    let lab = Lab::with("time,key,size\n".to_owned() + &lines.collect::<String>());
    let member = |n| {
        format!(
            r#"{{"name":"cache{n}","id":"{n:016x}","state":"alive","http":"","peer":"[::1]:1","zone":null,"weight":1}}"#
        )
    };
    std::fs::write(
        lab.0.path().join("members"),
        format!("[{}]", [1, 2, 3, 4].map(member).join(",")),
    )
    .unwrap();

    let remapping =
        &lab.json("plan trace --max-nodes 3 --members members --html page")["remapping"];
    assert!(
        number(&remapping["remapped"], "imbalance")
            < number(&remapping["hashed"], "imbalance") - 0.1,
        "{remapping}"
    );
    let command = remapping["commands"][0].as_str().unwrap();
    assert!(
        command.starts_with(r"shoalctl pin '/<b>it'\''s $(") && command.contains("' --nodes cache"),
        "{command}"
    );
    let page = lab.read("page");
    assert!(
        page.contains("&lt;b&gt;")
            && !page.contains("<b>")
            && page.contains("<svg")
            && !page.contains("src=")
    );
}

#[test]
fn the_forecast_finds_a_release_and_its_crowd() {
    let mut trace = "time,key,size\n".to_owned();
    for second in 0..3000 {
        let crowd = if (2000..2300).contains(&second) { (second - 2000) / 5 } else { 0 };
        trace += &format!(
            "{second},/usual/{},100000\n{}",
            second % 50,
            format!("{second},/release.iso,5000000\n").repeat(crowd)
        );
    }
    let result = Lab::with(trace)
        .json("forecast trace --nodes 4 --node-bandwidth 400Mbit --cluster-rate 40");
    let find = |kind: &str| {
        result["episodes"]
            .as_array()
            .unwrap()
            .iter()
            .filter(|episode| episode["kind"] == kind)
            .collect::<Vec<_>>()
    };
    let [object, alarm, detected] = ["object", "alarm", "detected"].map(find);
    assert!(
        object.len() == 1 && object[0]["name"] == "/release.iso" && object[0]["nodes"] == 4,
        "{result}"
    );
    let starts = [object[0], alarm[0], detected[0]].map(|episode| number(episode, "start"));
    assert!(starts.is_sorted() && starts[0] > 2000.0, "{starts:?}");
}
