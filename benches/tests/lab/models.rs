//! Fitting, and generating.

use std::collections::HashSet;

use crate::{Lab, number, shop};

struct Generated {
    requests: f64,
    objects: f64,
    end: f64,
}

fn generate(lab: &Lab, flags: &str) -> Generated {
    let trace = lab.run(format!("generate model {flags}").trim()).unwrap();
    let rows: Vec<Vec<_>> = trace.lines().skip(1).map(|line| line.split(',').collect()).collect();
    let times: Vec<f64> = rows.iter().map(|row| row[0].parse().unwrap()).collect();
    assert!(trace.starts_with("time,key,size\n") && times.is_sorted());
    assert!(rows.iter().all(|row| row[1].matches('/').count() == 3), "the tree keeps its depth");
    let objects = rows.iter().map(|row| row[1]).collect::<HashSet<_>>().len();
    Generated { requests: rows.len() as f64, objects: objects as f64, end: times[times.len() - 1] }
}

#[test]
fn a_model_keeps_the_locality_that_shuffling_loses_and_can_be_scaled() {
    let lab = Lab::with(shop(8000));
    let fitted = lab.json("fit trace --output model");
    assert!(number(&fitted, "rmse") < 0.03 && number(&fitted, "shuffled_rmse") > 0.1, "{fitted}");
    assert!(number(&fitted, "correlation") >= 0.8 && !lab.read("model").contains("secret"));
    assert_eq!(lab.run("generate model --seed 7"), lab.run("generate model --seed 7"));
    assert_ne!(lab.run("generate model --seed 7"), lab.run("generate model --seed 8"));

    let is_near = |a: f64, b: f64| (a / b - 1.0).abs() < 0.05;
    let plain = generate(&lab, "");
    let first = generate(&lab, "--only-cluster 0");
    assert!(is_near(plain.requests, 8000.0) && plain.objects == number(&fitted, "objects"));
    assert!(is_near(generate(&lab, "--scale-objects 3").requests, 3.0 * plain.requests));
    assert!(is_near(generate(&lab, "--scale-time 0.5").end, plain.end / 2.0));
    assert!(generate(&lab, "--scale-span 2").requests > 1.7 * plain.requests);
    assert_eq!(generate(&lab, "--scale-cluster 0=2").objects, plain.objects + first.objects);
    assert!(lab.run("generate model --only-cluster 9999").unwrap_err().contains("no cluster 9999"));
    assert!(lab.run("generate trace").unwrap_err().contains("not what `fit` writes"));
}

#[test]
fn writes_and_deletes_are_kept() {
    let life = |n: u32| {
        ["PUT", "GET", "GET", "DELETE"]
            .iter()
            .zip(4 * n..)
            .map(move |(method, time)| format!("{time},/{n},9,{method}\n"))
    };
    let lab = Lab::with(
        "time,key,size,method\n".to_owned() + &(0..500).flat_map(life).collect::<String>(),
    );
    lab.run("fit trace --output model").unwrap();
    let trace = lab.run("generate model --writes").unwrap();
    assert!(
        trace.matches("DELETE").count() == 500
            && (450..550).contains(&trace.matches("PUT").count())
    );
}
